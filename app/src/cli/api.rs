//! Calling a running balancer's admin API.

use std::{error::Error, path::PathBuf, time::Duration};

use clap::Args;
use lb_core::model::FieldError;
use reqwest::{Client, Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use stub_sdk::AdminUrl;

use super::variables::{environment, read_token};
use crate::admin::{Role, Token};

const CONNECT_WITHIN: Duration = Duration::from_secs(3);
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

#[derive(Args)]
#[command(next_help_heading = "The balancer")]
pub struct Connection {
    /// Its admin address
    #[arg(long, global = true, value_name = "URL", env = "STEELYARD_ADMIN")]
    #[arg(default_value = "http://127.0.0.1:8900", value_parser = admin_url)]
    pub admin: AdminUrl,
    /// A file that holds its token [default: from STEELYARD_ADMIN_TOKEN or a lesser token's variable]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

/// An empty variable counts as not set.
fn admin_url(text: &str) -> Result<AdminUrl, stub_sdk::Error> {
    if text.is_empty() { "8900" } else { text }.parse()
}

#[derive(Args)]
pub struct Reporting {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error(
        "no balancer answers at {admin} ({cause}); start one, or give its address with --admin"
    )]
    Away { admin: AdminUrl, cause: String },
    #[error("{0} is not Steelyard's admin API; use the dashboard's address, not the proxy's")]
    Stranger(AdminUrl),
    #[error("{detail}")]
    Refused { status: StatusCode, detail: String },
    #[error(transparent)]
    Token(#[from] FieldError),
}

pub struct Api {
    connection: Connection,
    /// The least role that the command needs.
    role: Role,
    patience: Duration,
}

impl Connection {
    pub fn acting_as(self, role: Role) -> Api {
        Api { connection: self, role, patience: ANSWER_WITHIN }
    }
}

impl Api {
    pub fn within(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn admin(&self) -> &AdminUrl {
        &self.connection.admin
    }

    /// Read at each call, so that a command which runs for long follows a file that changes.
    pub fn token(&self) -> Result<Option<Token>, FieldError> {
        if let Some(path) = &self.connection.token_file {
            return read_token(path, "--token-file").map(Some);
        }
        self.roles().filter_map(|role| environment().token(role).transpose()).next().transpose()
    }

    /// Whose tokens are tried, in order. With one that falls short, the balancer says which is needed.
    fn roles(&self) -> impl Iterator<Item = Role> {
        [self.role].into_iter().chain(Role::ALL)
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ApiError> {
        self.call(Method::GET, path, None).await
    }

    /// A reply with no content reads as `null`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<T, ApiError> {
        let away = |error: reqwest::Error| self.away(&error);
        let client = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let client = client.connect_timeout(CONNECT_WITHIN).timeout(self.patience).build();
        let mut request = client.map_err(away)?.request(method, format!("{}{path}", self.admin()));
        if let Some(token) = self.token()? {
            request = request.bearer_auth(token.reveal());
        }
        if let Some(body) = body {
            request = request.json(body);
        }
        let response = request.send().await.map_err(away)?;
        let (status, body) = (response.status(), response.bytes().await.map_err(away)?);
        let body = if status == StatusCode::NO_CONTENT { b"null" } else { &body[..] };
        if !status.is_success() {
            return Err(self.refusal(status, body));
        }
        serde_json::from_slice(body).map_err(|_| ApiError::Stranger(self.admin().clone()))
    }

    pub fn away(&self, error: &(dyn Error + 'static)) -> ApiError {
        let root = std::iter::successors(Some(error), |&error| error.source()).last();
        let cause = root.unwrap_or(error).to_string().to_lowercase();
        let cause = cause.split(" (os error").next().unwrap_or_default().to_owned();
        ApiError::Away { admin: self.admin().clone(), cause }
    }

    pub fn refusal(&self, status: StatusCode, body: &[u8]) -> ApiError {
        let problem: Value = serde_json::from_slice(body).unwrap_or_default();
        let detail = match problem["detail"].as_str() {
            None => return ApiError::Stranger(self.admin().clone()),
            Some(_) if status == StatusCode::UNAUTHORIZED && matches!(self.token(), Ok(None)) => {
                format!(
                    "the balancer asks for a token; set {}, or use --token-file",
                    self.role.variable()
                )
            }
            Some(detail) if status == StatusCode::UNAUTHORIZED => {
                let is_set = |role: &Role| matches!(environment().token(*role), Ok(Some(_)));
                let source =
                    self.roles().find(is_set).filter(|_| self.connection.token_file.is_none());
                format!("{}: {detail}", source.map_or("--token-file", Role::variable))
            }
            Some(detail) => (detail.replace("GET /api/servers", "`steelyard servers list`"))
                .replace("GET /api/pools", "`steelyard status`"),
        };
        ApiError::Refused { status, detail }
    }
}
