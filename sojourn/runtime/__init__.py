"""The request path: jobs, plans, queues and the scheduler that joins them."""
