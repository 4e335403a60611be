"""The benchmark behind docs/performance.md. Run it with scripts/bench.

A setup is one proxy with one config. The benchmark compares the CPU time that the setups use per
request. The comparison is fair only while these rules hold:

- Every setup has one worker on the same core. The load generator (wrk) and the upstream run on
  another core. Only the workload with two workers gives its setups both cores.
- Every setup gets the same tokens. Before a setup is measured, it must show that it really refuses
  the tokens that it is meant to refuse.
- CPU time comes from the kernel's scheduler. It covers every thread of the setup, and also the gate
  that a proxy calls.
- A run in which any request gets an unexpected answer gives no figure.
- All setups are measured in every round, and the order is reversed in every other round. A ratio is
  taken within each round, and the median of those ratios is reported. So a period in which the
  machine is slow affects both sides of a ratio.
"""
