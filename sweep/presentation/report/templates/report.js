
// In a large campaign each page is compressed, and only the open one is in the DOM.
let decompressedSection = null;
// The link through which each page was left, which regains the focus after Back.
const exitLinks = new Map();
let clickedLink = null;

async function decompressSection(section) {
  if (section === decompressedSection) return;
  decompressedSection?.replaceChildren();
  decompressedSection = section?.dataset.compressed ? section : null;
  if (!decompressedSection) return;
  const bytes = Uint8Array.from(atob(section.dataset.compressed), (char) => char.charCodeAt(0));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
  const html = await new Response(stream).text();
  // The templates escaped all text before compression.
  if (section === decompressedSection) section.innerHTML = html;
}

// The name of a point or run, and the suffix of a run's id, are valid URL fragments too.
function findSection(hash) {
  return [...document.querySelectorAll("section")].find(
    ({ id, dataset }) =>
      id.endsWith(`_${hash}`) || (dataset.name && new URL(`#${dataset.name}`, location).hash === `#${hash}`),
  );
}

async function handleNavigation() {
  const link = clickedLink;
  clickedLink = null;
  const hash = location.hash.slice(1);
  const redirect = hash && !document.querySelector(":target") && findSection(hash);
  if (redirect) return location.replace(`#${redirect.id}`);
  const section = document.querySelector("section:target");
  await decompressSection(section);
  fitTables(section ?? document.querySelector("main"));
  const candidate = link ? link.rel && section?.querySelector(`a[rel="${link.rel}"]`) : exitLinks.get(hash);
  // Decompression creates new elements, so find the equivalent of a detached link.
  const isEquivalent = (a) => a.rel === candidate.rel && a.getAttribute("href") === candidate.getAttribute("href");
  const focusTarget = candidate && (candidate.isConnected ? candidate : [...(section?.querySelectorAll("a") ?? [])].find(isEquivalent));
  if (focusTarget) focusTarget.focus();
  else section?.querySelector("h2")?.focus({ preventScroll: true });
}

addEventListener("click", ({ target }) => {
  if (target.matches(".expand")) {
    target.closest("section").querySelectorAll("details").forEach((details) => (details.open = true));
  }
  const link = target.closest("a");
  if (link && link.getAttribute("href") !== location.hash) {
    exitLinks.set(location.hash.slice(1), (clickedLink = link));
  }
});
addEventListener("hashchange", handleNavigation);
addEventListener("load", handleNavigation);
