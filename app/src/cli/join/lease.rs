//! Registers the server with the balancer, renews its lease, and deregisters it.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use lb_core::model::{ServerId, ServerState, ServerView};
use serde_json::Value;
use tokio::time::sleep;

use crate::admin::DRAINED_BUT_LISTED;
use crate::cli::{
    api::{Api, ApiError},
    output::print_error,
};

/// Each registration triggers a probe, so a server that is starting gets traffic within this time
/// of being ready.
const UNHEALTHY_RENEW_INTERVAL: Duration = Duration::from_millis(500);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest `ttl` that the balancer accepts.
const MAX_TTL: Duration = Duration::from_secs(30 * 24 * 60 * 60);

pub struct Lease {
    api: Api,
    registration: Value,
    ttl: Duration,
    /// A third of the lease's TTL, so that one renewal may be lost.
    renew_interval: Duration,
    id: Option<ServerId>,
    failures: u32,
    /// True if there has been only one registration, and it found a healthy server at the address.
    /// That server may belong to another process.
    may_be_taken: bool,
    /// True from the decision to leave until the balancer has confirmed it, or cannot be reached.
    is_leaving: bool,
    last_line: String,
}

impl Lease {
    pub fn new(api: Api, registration: Value, ttl: Duration) -> Self {
        let (id, failures, last_line) = Default::default();
        Self {
            api,
            registration,
            ttl,
            renew_interval: ttl / 3,
            id,
            failures,
            may_be_taken: false,
            is_leaving: false,
            last_line,
        }
    }

    /// Registers the server, and returns the time until the next renewal.
    ///
    /// This fails only if the very first attempt is refused. Once a server is running, no reply
    /// from the balancer stops it.
    pub async fn renew(&mut self) -> Result<Duration, ApiError> {
        let is_first = self.last_line.is_empty();
        let pause = match self
            .api
            .call::<ServerView>(Method::POST, "/register", Some(&self.registration))
            .await
        {
            Ok(ServerView { id, state, pool, reason, .. }) => {
                let is_out = matches!(state, ServerState::Pending | ServerState::Unhealthy);
                let why = if state == ServerState::Healthy {
                    String::new()
                } else {
                    format!(": {reason}")
                };
                self.report(format!("{id} is {state} in pool {pool}{why}"));
                self.may_be_taken = self.id.is_none() && state == ServerState::Healthy;
                (self.id, self.failures) = (Some(id), 0);
                if is_out { UNHEALTHY_RENEW_INTERVAL } else { self.renew_interval }
            }
            Err(error) if is_first && !is_transient(&error) => return Err(error),
            Err(error) => {
                self.report(format!("{}; trying again", error.summary()));
                self.failures += 1;
                (UNHEALTHY_RENEW_INTERVAL * self.failures).min(MAX_RETRY_DELAY)
            }
        };
        // Jitter keeps servers that start together from renewing together.
        Ok(pause.min(self.renew_interval).mul_f64(rand::random_range(0.8..=1.0)))
    }

    /// Makes the lease last for a stop that takes up to `length`. The lease cannot be renewed
    /// during the stop, because a registration would put the server back into rotation.
    pub async fn extend(&mut self, length: Duration) {
        if self.id.is_none() {
            return;
        }
        self.is_leaving = true;
        let mut registration = self.registration.clone();
        registration["ttl"] = format!("{}ms", (self.ttl + length).min(MAX_TTL).as_millis()).into();
        // If this fails, the drain still works, until the current lease expires.
        let _ = self.api.call::<Value>(Method::POST, "/register", Some(&registration)).await;
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    /// Returns when the balancer has no request in flight to the server, or cannot be reached.
    pub async fn drain(&mut self) {
        while !self.leave().await {
            sleep(DRAIN_POLL_INTERVAL).await;
        }
    }

    /// Deregisters after the command has exited by itself. If the command exited at start-up (for
    /// example, because the port is taken), the server that already uses the address stays
    /// registered.
    pub async fn release(&mut self) {
        if !self.may_be_taken {
            self.leave().await;
        }
    }

    /// Asks to leave once. Returns false if the request must be repeated.
    async fn leave(&mut self) -> bool {
        let Some(id) = self.id.clone() else { return true };
        self.is_leaving = true;
        let path = format!("/register/{id}");
        let (message, is_over) = match self
            .api
            .call::<Option<ServerView>>(Method::DELETE, &path, None)
            .await
        {
            Ok(Some(_)) => (format!("{id} is draining"), false),
            Ok(None) | Err(ApiError::Refused { status: StatusCode::NOT_FOUND, .. }) => {
                (format!("{id} has left"), true)
            }
            Err(ApiError::Refused { cause: Some(cause), .. }) if cause == DRAINED_BUT_LISTED => {
                (format!("{id} has drained, but the balancer could not store its removal"), true)
            }
            Err(ApiError::Refused { status: StatusCode::SERVICE_UNAVAILABLE, .. }) => {
                return false;
            }
            Err(error) => (format!("{id} could not be drained: {error}"), true),
        };
        self.report(message);
        self.is_leaving = !is_over;
        is_over
    }

    /// Prints the message, unless it is the same as the last one.
    pub fn report(&mut self, message: String) {
        if message != self.last_line {
            print_error("steelyard", &message);
            self.last_line = message;
        }
    }
}

fn is_transient(error: &ApiError) -> bool {
    match error {
        ApiError::Unreachable { .. } => true,
        ApiError::Refused { status, .. } => {
            status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS
        }
        ApiError::NotSteelyard(_) | ApiError::Untrusted { .. } | ApiError::Setting(_) => false,
    }
}
