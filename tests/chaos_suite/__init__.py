"""The fault test that tests/chaos runs. Start at run.py.

To add a workload and its audit, list it in workloads/__init__.py. To add a fault, list it in
faults/__init__.py. With --app, the run is that of databases/run.py.
"""
