"""After any fault, states and output topics equal an undisturbed run's. More: scripts/soak."""

import contextlib

import pytest

from tests.support.faults import Storm, own_broker

pytestmark = pytest.mark.timeout(900)


def weather(storm, *faults):
    storm.begin()
    storm.traffic.announce(after_steps=100)
    storm.workers.settle()
    for fault in faults:
        fault(storm)
    storm.end()


def test_kills_bad_disks_and_a_worker_that_joins_freezes_and_leaves(workers):
    disks = Storm.empty_disk, Storm.stale_disk, Storm.corrupt_disk, Storm.full_disk
    weather(Storm(workers, seed=1), Storm.kill_long_after_a_checkpoint, *disks, Storm.freeze)


def test_a_cut_off_worker_a_restarted_broker_and_a_compacted_changelog(tmp_path, name):
    with own_broker(tmp_path) as (broker, links):
        storm = Storm.on(broker, links, name, tmp_path, seed=4)
        with contextlib.closing(storm.workers):
            weather(storm, Storm.cut_off, Storm.restart_broker, Storm.compacted_changelog)
