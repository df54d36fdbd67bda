"""One file for each family of time schemes.

To build one in, put its file here, export it from `integrators` and from `dorkdask`, and add it to
docs/reference.md and to ``tests/integrators/test_orders.py``. Run files then find it by its name.
If it is linear in its states and slopes, list its module in ``integrators/native/plan.py``, and it
runs in native code.
"""
