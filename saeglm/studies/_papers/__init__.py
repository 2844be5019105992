"""The studies of three papers, one a module, each with ``add_arguments`` and ``run``."""
