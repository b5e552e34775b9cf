//! The SDK and `stubctl` with real processes, and no balancer.

#![cfg(test)]

mod behaviours;
mod load;
mod processes;
mod support;
