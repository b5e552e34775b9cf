//! Worker threads, listeners, accepting and admission.
//!
//! `proxy` is the handle that a program holds. It owns a `worker_pool`, which runs `worker_loop` on
//! each thread. That runs an `accept` loop for each TCP `listener`, which starts a task for each
//! connection.

mod accept;
mod acceptor;
mod admission;
mod handshake;
mod listener;
mod proxy;
mod shared;
mod worker;
mod worker_loop;
mod worker_pool;

pub use listener::Listener;
pub use proxy::Proxy;

#[cfg(test)]
mod tests;
