//! Deprecated names in [`crate::config`].

#[deprecated(note = "use `AddressDenied`")]
pub use crate::config::AddressDenied as Barred;
#[deprecated(note = "use `RateLimitAlgorithm`")]
pub use crate::config::RateLimitAlgorithm as Metering;
#[deprecated(note = "use `RateLimitKey`")]
pub use crate::config::RateLimitKey as Counted;
