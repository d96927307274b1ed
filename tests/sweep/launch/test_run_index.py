"""The index of run headers equals a scan of the run files, and opens only the changed ones."""

from spreadlayer.core import simulate
from spreadlayer.core.storage.run_file import status
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign.stored_runs import find_point_runs
from spreadlayer.sweep.launch.run_index import load_point_runs

CAMPAIGN = """\
output: {output}
converge: true
depletion_time: 0.03
resolution: 16
mdot: [1e-8, 2e-8]
"""


def test_index_follows_new_extended_corrupt_and_deleted_runs(tmp_path, monkeypatch):
    (source := tmp_path / "campaign.yaml").write_text(CAMPAIGN.format(output=tmp_path / "results"))
    campaign, scan_run, opened = load_campaign(source), status.scan_run, []

    def record_scan(path, **options):
        opened.append(path)
        return scan_run(path, **options)

    def simulate_run(point, **changes):
        run = point.parameters.model_copy(update={"duration": 0.001} | changes)
        simulate(run, path := campaign.run_path(run.run_id))
        return path

    def check_index(expected_paths, run_count):
        expected = find_point_runs(campaign)
        opened.clear()
        assert load_point_runs(campaign) == expected
        assert set(opened) == set(expected_paths)
        assert sum(map(len, expected.values())) == run_count

    monkeypatch.setattr(status, "scan_run", record_scan)
    first, second = campaign.points
    paths = [simulate_run(first), simulate_run(second, seed=3, resolution=24, surface_degree=0)]
    check_index(paths, 2)
    check_index([], 2)
    check_index([simulate_run(first, duration=0.002)], 2)
    paths[0].write_bytes(b"corrupt")
    check_index(paths[:1], 1)
    paths[0].unlink()
    check_index([], 1)
    paths[1].unlink()
    check_index([], 0)
