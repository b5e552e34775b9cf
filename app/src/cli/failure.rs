//! The error type of the commands.

/// An error whose message gives the cause and the fix.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
