//! What `make bench` and `make soak` share.

pub mod process;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
