//! The error type of the commands.

/// Its text gives the cause and the fix.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;
