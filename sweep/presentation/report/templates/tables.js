"use strict";

// Convert to lower case, with Σ₀ as σ0 and Ṁ as mdot. "not" is joined to the next word, so that
// the filter "converged" does not match "not converged".
function normaliseText(text) {
  return text
    .normalize("NFKC").toLowerCase().replaceAll("ṁ", "mdot").replaceAll("−", "-")
    .replace(/\s*([<>!]?=|[<>])\s*/g, "$1").replace(/\bnot\s+(?=\w)/g, "not_")
    .replace(/[\s,;:()]+/g, " ").trim();
}

// Sort numbers by value before text. Empty cells come last in both directions.
function compareCells(a, b, direction) {
  if (a.text === "" || b.text === "") return (a.text === "") - (b.text === "");
  const [x, y] = [a.number, b.number];
  return direction * (isNaN(x) - isNaN(y) || x - y || (a.text > b.text) - (a.text < b.text));
}

function hasWord(text, word) {
  return ` ${text}`.includes(` ${word}`) && !text.includes(`not_${word}`);
}

// A number matches as displayed, as stored, or rounded to three or more digits.
function matchesValue(cell, value) {
  if (isNaN(value)) return hasWord(cell.text, value);
  const digits = Math.min(Math.max(value.replace(/e.*|\D/g, "").replace(/^0+/, "").length, 3), 15);
  const roundToDigits = (number) => Number(number.toPrecision(digits));
  const displayed = cell.text.split("±")[0].trim().split(/[ –]/).map(parseFloat);
  return roundToDigits(cell.number) === roundToDigits(Number(value)) || displayed.includes(Number(value));
}

const OPERATORS = {
  "=": matchesValue,
  "!=": (cell, value) => !matchesValue(cell, value),
  "<": (cell, value) => cell.number < value,
  ">": (cell, value) => cell.number > value,
  "<=": (cell, value) => cell.number < value || matchesValue(cell, value),
  ">=": (cell, value) => cell.number > value || matchesValue(cell, value),
};

// Match the name of a column, its heading, or a prefix of a word in either.
function findColumns(name, columns) {
  const predicates = [(n) => n === name, (n) => n.startsWith(name), (n) => n.includes(`_${name}`)];
  for (const predicate of predicates) {
    const matches = columns.filter((column) => column.names.some(predicate));
    if (matches.length) return matches;
  }
  return [];
}

// The name of a point consists of terms such as "L = 0.2 Edd", which need not match any column.
function parsePointName(name) {
  return { name: normaliseText(name), terms: name.split(", ").map(normaliseText) };
}

const POINTS = [...document.querySelectorAll("section.point")].map(({ dataset }) => parsePointName(dataset.name));
const POINT_TERMS = [...new Set(POINTS.flatMap(({ terms }) => terms))].sort((a, b) => b.length - a.length);

// Return a row predicate for a point's name, or its terms of several words, and the rest of `query`.
function extractPointFilter(query) {
  if (POINTS.some(({ name }) => name === query)) return [(row) => row.points.some(({ name }) => name === query), ""];
  const selectedTerms = [];
  let rest = ` ${query} `;
  for (const term of POINT_TERMS) {
    if (!term.includes(" ") || !rest.includes(` ${term} `)) continue;
    selectedTerms.push(term);
    rest = rest.replace(` ${term} `, " ");
  }
  return [(row) => selectedTerms.every((term) => row.points.some(({ terms }) => terms.includes(term))), rest];
}

// Return a row predicate, or the column name in `word` if the table has no such column.
function buildPredicate(word, columns, rows) {
  const [, name, operator, value] = word.match(/^([^<>!=]+)([<>!]?=|[<>])(.*)$/) ?? [];
  // A row may hold several verdicts, of which one is its own.
  if (/^(not_)?converged$/.test(word)) return (row) => (row.verdict ? row.verdict === word : hasWord(row.words, word));
  if (!operator) return (row) => hasWord(row.words, word);
  // A cell may itself contain "=", as in "m = 1" or "L = 0.1 Edd".
  const startsWithWord = (text) => `${text} `.startsWith(`${word} `);
  const hasLiteralCell = (row) => row.cells.some(({ text, hasPoint }) => !hasPoint && startsWithWord(text));
  if (rows.some((row) => row.cells.some(({ text }) => text.startsWith(`${name}=`)))) {
    if (operator === "=" && (name === "m" || rows.some(hasLiteralCell))) return (row) => !value || hasLiteralCell(row);
  }
  const [column] = findColumns(name, columns);
  if (!column && !POINT_TERMS.some(startsWithWord)) return name;
  const hasTerm = (row) => row.points.some(({ terms }) => terms.some(startsWithWord));
  return (row) => !value || hasTerm(row) || (column && OPERATORS[operator](row.cells[column.index], value));
}

// If the table overflows, make it compact, then wrap its ranges and errors, and finally stack it
// as a list of labelled values.
function fitTable(table) {
  table.fittedWidth = table.checkVisibility() ? innerWidth : null;
  if (!table.fittedWidth) return;
  const labels = [...table.tHead.rows[0].cells].map((header) => header.textContent);
  for (const row of table.tBodies[0].rows) {
    [...row.cells].forEach((cell, index) => (cell.dataset.label = labels[index]));
  }
  for (table.className of ["", "compact", "compact wrapped", "stacked"]) {
    if (table.parentElement.scrollWidth <= table.parentElement.clientWidth) break;
  }
}

// Each attempt of fitTable forces a layout, so skip the tables that fit the current width.
function fitTables(root) {
  for (const table of root.querySelectorAll("table")) {
    if (table.fittedWidth !== innerWidth) fitTable(table);
  }
}

function makeSearchable(container) {
  const findElement = (selector) => container.querySelector(selector);
  const headers = [...container.querySelectorAll("th")];
  const columns = headers.map((header, index) => {
    const heading = normaliseText(header.querySelector("span").textContent).replaceAll(" ", "_");
    return { index, names: [header.dataset.name, heading] };
  });
  const headings = headers.map((header) => normaliseText(header.querySelector("span").textContent));
  const pageSize = Math.min(container.dataset.pageSize, innerWidth < 640 ? 10 : Infinity);
  const rows = [...findElement("tbody").rows].map((element) => {
    const cells = [...element.cells].map((cell) => {
      const text = normaliseText(cell.textContent);
      return { text, number: parseFloat(cell.dataset.value ?? text), hasPoint: cell.matches(".name") };
    });
    const points = [...element.querySelectorAll(".point-name")].map((link) => parsePointName(link.textContent));
    const id = element.querySelector("a:not(.point-name)")?.hash.slice(1) ?? "";
    const words = [...cells.map((cell) => cell.text), id, ...id.split("_")].join(" ");
    return { element, cells, words, points, verdict: normaliseText(element.dataset.verdict ?? "") };
  });
  let pageStart = 0;

  function showPage(start) {
    let [isOfPoint, query] = extractPointFilter(normaliseText(findElement("input").value));
    for (const heading of headings.filter((text) => text.includes(" "))) {
      for (const sign of "=<>!") {
        query = query.replaceAll(heading + sign, heading.replaceAll(" ", "_") + sign);
      }
    }
    const predicates = query.split(" ").filter(Boolean).map((word) => buildPredicate(word, columns, rows));
    const unknown = predicates.find((predicate) => typeof predicate === "string");
    const matches = unknown ? [] : rows.filter((row) => isOfPoint(row) && predicates.every((predicate) => predicate(row)));
    const page = matches.slice(start, start + pageSize).map((row) => row.element);
    pageStart = start;
    page.forEach((element) => (element.hidden = false));
    findElement("tbody").replaceChildren(...page);
    // The `disabled` attribute would remove the keyboard focus.
    findElement(".previous").ariaDisabled = start === 0;
    findElement(".next").ariaDisabled = start + pageSize >= matches.length;
    findElement(".count").textContent = unknown
      ? `unknown column “${unknown}”`
      : page.length ? `${start + 1}–${start + page.length} of ${matches.length}` : "no rows";
    fitTable(findElement("table"));
  }

  headers.forEach((header, column) =>
    header.addEventListener("click", () => {
      const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      rows.sort((a, b) => compareCells(a.cells[column], b.cells[column], direction));
      showPage(0);
    }),
  );
  findElement("input").addEventListener("input", () => showPage(0));
  for (const [button, offset] of [[findElement(".previous"), -pageSize], [findElement(".next"), pageSize]]) {
    button.addEventListener("click", () => button.ariaDisabled === "false" && showPage(pageStart + offset));
  }
  findElement(".controls").hidden = false;
  showPage(0);
}

document.querySelectorAll(".searchable").forEach(makeSearchable);
addEventListener("resize", () => fitTables(document));
// Every <details open> fires this event during loading, also on hidden pages.
addEventListener("toggle", ({ target }) => fitTables(target), true);
