//! The handlers of `/register` and `/api`. `router` says which route leads to each.

pub mod lab;
pub mod pools;
pub mod register;
pub mod routes;
pub mod runs;
pub mod servers;
pub mod stats;
pub mod status;
pub mod stubs;
