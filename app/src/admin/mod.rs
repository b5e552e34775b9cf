//! The admin server: `/register`, the API, the dashboard's pages and its WebSocket.
//!
//! Imports go one way. `server` accepts connections and `router` dispatches their requests to the
//! handlers in `api`, `metrics`, `page` and `live`. The handlers share `state`, which is made of
//! `access`, `lab`, `listeners` and `process`.

mod access;
mod api;
mod assets;
mod html;
mod input;
mod lab;
mod large_reply;
mod listeners;
mod live;
mod lock;
mod metrics;
mod openapi;
mod page;
mod problem;
mod process;
mod reply;
mod router;
mod server;
mod state;
mod warnings;

pub use access::{Role, Token, Tokens, cross_site::is_loopback};
pub use api::{register::DRAINED_BUT_LISTED, stats::Stats, status::Status};
pub use lab::{LivenessPipe, NewStub};
pub use listeners::Listeners;
pub use process::{PANICS, Phase, Process, ReloadFailure, ReloadRequest, Reloaded};
pub use router::start;
pub use server::AdminServer;
pub use state::Admin;
