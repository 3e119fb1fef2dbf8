"""The classical methods of TransRISPilot-v0. docs/pilot.md describes them."""
