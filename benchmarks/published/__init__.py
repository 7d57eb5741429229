"""The model zoo on MSCMRseg and ACDC, beside published scores. See docs/zoo.md."""
