//! The server's place at the balancer: taking it, keeping it and giving it up.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use lb_core::model::{ServerId, ServerState, ServerView};
use serde_json::Value;
use tokio::time::sleep;

use crate::cli::{
    api::{Api, ApiError},
    output::print_error,
};

/// Registering again prompts a probe, so a server that is starting gets traffic this soon after.
const UNHEALTHY_RENEW_INTERVAL: Duration = Duration::from_millis(500);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Lease {
    api: Api,
    registration: Value,
    /// A third of the lease, so that one renewal may be lost.
    renew_interval: Duration,
    id: Option<ServerId>,
    failures: u32,
    /// The one registration so far found a healthy server there already, which may be another's.
    may_be_taken: bool,
    last_line: String,
}

impl Lease {
    pub fn new(api: Api, registration: Value, ttl: Duration) -> Self {
        let (id, failures, last_line) = Default::default();
        Self {
            api,
            registration,
            renew_interval: ttl / 3,
            id,
            failures,
            may_be_taken: false,
            last_line,
        }
    }

    /// Registers, and says when to do so again. It fails only if the very first try is refused: a
    /// server that has been running is not stopped for anything that the balancer says.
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
        // Servers that start together must not keep calling together.
        Ok(pause.min(self.renew_interval).mul_f64(rand::random_range(0.8..=1.0)))
    }

    /// Returns when the balancer has no request in flight to the server, or cannot be asked.
    pub async fn drain(&mut self) {
        while !self.leave().await {
            sleep(DRAIN_POLL_INTERVAL).await;
        }
    }

    /// For a command that has ended by itself. If that was at once, because its port is in use, the
    /// server that holds the port must stay.
    pub async fn release(&mut self) {
        if !self.may_be_taken {
            self.leave().await;
        }
    }

    /// False if it is to be asked again.
    async fn leave(&mut self) -> bool {
        let Some(id) = self.id.clone() else { return true };
        let path = format!("/register/{id}");
        let (message, is_over) =
            match self.api.call::<Option<ServerView>>(Method::DELETE, &path, None).await {
                Ok(Some(_)) => (format!("{id} is draining"), false),
                Ok(None) | Err(ApiError::Refused { status: StatusCode::NOT_FOUND, .. }) => {
                    (format!("{id} has left"), true)
                }
                Err(ApiError::Refused { status: StatusCode::SERVICE_UNAVAILABLE, .. }) => {
                    return false;
                }
                Err(error) => (format!("{id} could not be drained: {error}"), true),
            };
        self.report(message);
        is_over
    }

    /// Only what differs from the last line.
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
