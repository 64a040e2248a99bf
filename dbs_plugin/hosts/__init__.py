"""Adapters for pyRadPlan, matRad, OpenTPS and 3D Slicer. They translate the hosts' data and hold no physics."""
