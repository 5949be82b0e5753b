# Three kinds of request on one worker. `sojourn solve` gives each a slope.
version: 1
rate: 18
classes:
  page:
    share: 80
    slope: 10
    sizes: {kind: exponential, mean: 20ms}
  search:
    share: 18
    slope: 3
    sizes: {kind: weibull, mean: 100ms, shape: 1.5}
  export:
    share: 2
    slope: 1
    sizes: {kind: constant, mean: 500ms}
