//! The SDK and `stubctl` with real processes, and no balancer.

#![cfg(test)]

mod behaviours;
mod distinct_types;
mod load;
mod processes;
mod support;
