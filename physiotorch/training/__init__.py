"""Lightning modules, data and callbacks, put together by Hydra from `conf/`."""
