"""``python -m dask_mom`` is ``dask-mom``."""

from dask_mom.cli import main

if __name__ == "__main__":
    main()
