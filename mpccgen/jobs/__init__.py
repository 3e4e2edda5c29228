"""From a request to its `Result`: `job` checks it, `batch` orders its jobs, and `compute` runs each."""
