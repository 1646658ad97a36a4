"""What a shard tells the correlator about its series."""

from stream_detector.engine.evidence.collector import EvidenceCollector, EvidenceRecord

__all__ = ["EvidenceCollector", "EvidenceRecord"]
