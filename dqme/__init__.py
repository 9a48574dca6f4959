"""A framework for non-Markovian open quantum dynamics by DQME-SQ."""
