"""One collection spread over the workers of a Dask cluster. It needs the `dask` extra."""

from swdb.extras import require

require("distributed", "dask", "swdb.integrations.dask")

from swdb.integrations.dask.calls import ShardUnavailableError  # noqa: E402
from swdb.integrations.dask.collection import ShardedCollection  # noqa: E402

__all__ = ["ShardUnavailableError", "ShardedCollection"]
