"""The scheduler considers a few jobs at a time, but still fills every core in order of priority."""

import pytest
from studies import Study

from spreadlayer.sweep.launch.snakemake.scheduler import MAX_CANDIDATE_COUNT

CORES = 3 * MAX_CANDIDATE_COUNT
#: Each job waits until `CORES` jobs have started.
SNAKEFILE = f"""
from spreadlayer.sweep.launch.snakemake.scheduler import install_scheduler

install_scheduler(lambda job: False)

rule all:
    input: expand("{{n}}.txt", n=range({2 * CORES}))

rule wait:
    output: "{{n}}.txt"
    priority: lambda wildcards: int(wildcards.n)
    shell:
        "echo {{wildcards.n}} >> started; "
        "until [ $(wc -l < started) -ge {CORES} ]; do sleep 0.1; done; touch {{output}}"
"""


@pytest.mark.slow
def test_more_jobs_than_candidates_run_at_once_and_in_order(tmp_path):
    (tmp_path / "Snakefile").write_text(SNAKEFILE)
    Study(tmp_path).run_command("snakemake", f"--cores={CORES}", "--scheduler=greedy")
    started = list(map(int, (tmp_path / "started").read_text().split()))
    assert sorted(started[:CORES]) == list(range(CORES, 2 * CORES))
    assert sorted(started) == list(range(2 * CORES))
