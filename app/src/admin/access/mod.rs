//! Authentication and authorization for the admin server.
//!
//! These matter because whoever can register a server can receive users' traffic.

mod attempts;
mod control;
pub mod cross_site;
mod middleware;
mod principal;
mod session;
pub mod sign_in;
mod tokens;

pub use control::Access;
pub use middleware::identify;
pub use principal::Principal;
pub use tokens::{Permission, Role, Token, Tokens};
