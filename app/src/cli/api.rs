//! A client for a running balancer's admin API.

use std::{io, path::PathBuf, time::Duration};

use axum::http::{Method, Request, StatusCode, header};
use clap::Args;
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use lb_core::{
    config::{ClientTls, PoolTls, Protocol, admin_url},
    model::{FieldError, InvalidValue, Scheme, ServerUrl},
    net,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::{either::Either, task::AbortOnDropHandle};

use super::{
    failure::Failure,
    variables::{environment, read_token},
};
use crate::admin::{Role, Token};

pub type Stream = Either<TcpStream, TlsStream<TcpStream>>;

const MAX_REPLY_BYTES: usize = 512 * 1024 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const DEFAULT_REPLY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
#[command(next_help_heading = "The balancer")]
pub struct Connection {
    /// Its admin address [default: $STEELYARD_ADMIN, or http://127.0.0.1:8900]
    #[arg(long, global = true, value_name = "URL", env = "STEELYARD_ADMIN", hide_env = true)]
    #[arg(default_value = "", hide_default_value = true, value_parser = AdminAddress::parse)]
    pub admin: AdminAddress,
    /// A file that holds its token [default: from STEELYARD_ADMIN_TOKEN or a lesser token's variable]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For an https:// address, the certificate of its CA [default: $STEELYARD_CA, or the system's roots]
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

#[derive(Clone)]
pub struct AdminAddress {
    pub url: ServerUrl,
    /// False if `url` is the default, because no flag or variable gave an address.
    pub is_named: bool,
}

impl AdminAddress {
    fn parse(text: &str) -> Result<Self, InvalidValue> {
        Ok(Self { url: admin_url(text)?, is_named: !text.trim().is_empty() })
    }
}

#[derive(Args)]
pub struct ClientArgs {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{}; start one, or give its address with --admin", no_answer(admin, cause))]
    Unreachable { admin: ServerUrl, cause: String },
    #[error("{}; use the dashboard's address, not the proxy's", not_steelyard(.0))]
    NotSteelyard(ServerUrl),
    #[error("{detail}")]
    Refused { status: StatusCode, detail: String, cause: Option<String> },
    #[error("{admin} is not trusted: {cause}")]
    Untrusted { admin: ServerUrl, cause: String },
    #[error(transparent)]
    Setting(#[from] FieldError),
}

impl ApiError {
    /// The message without its advice.
    pub fn summary(&self) -> String {
        match self {
            Self::Unreachable { admin, cause } => no_answer(admin, cause),
            Self::NotSteelyard(admin) => not_steelyard(admin),
            Self::Refused { cause: Some(cause), .. } => cause.clone(),
            // Some errors, and all those of an older balancer, have no separate cause. Messages are
            // written as "cause; advice".
            _ => self.to_string().split(';').next().unwrap_or_default().to_owned(),
        }
    }
}

fn no_answer(admin: &ServerUrl, cause: &str) -> String {
    format!("no balancer answers at {admin} ({cause})")
}

fn not_steelyard(admin: &ServerUrl) -> String {
    format!("{admin} is not Steelyard's admin API")
}

/// The body of an error reply.
#[derive(Deserialize)]
struct Problem {
    detail: String,
    cause: Option<String>,
}

pub struct Api {
    connection: Connection,
    /// The least role that the command needs.
    role: Role,
    reply_timeout: Duration,
}

impl Connection {
    pub fn acting_as(self, role: Role) -> Api {
        Api { connection: self, role, reply_timeout: DEFAULT_REPLY_TIMEOUT }
    }
}

impl Api {
    pub fn with_timeout(self, reply_timeout: Duration) -> Self {
        Self { reply_timeout, ..self }
    }

    pub fn admin(&self) -> &ServerUrl {
        &self.connection.admin.url
    }

    /// The token is read at each call, so that a long-running command notices when its file
    /// changes.
    pub fn token(&self) -> Result<Option<Token>, FieldError> {
        if let Some(path) = &self.connection.token_file {
            return read_token(path, "--token-file").map(Some);
        }
        self.roles().filter_map(|role| environment().token(role).transpose()).next().transpose()
    }

    /// The roles whose tokens are tried, in order. If the token found has too few permissions, the
    /// balancer's error says which token is needed.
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
        let mut request = Request::builder().method(method).uri(path);
        request = request.header(header::HOST, self.admin().authority());
        if let Some(token) = self.token()? {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let stream = self.connect().await?;
        let exchange = async {
            let request = request.body(body.map(Value::to_string).unwrap_or_default())?;
            let (mut sender, driver) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            let _connection = AbortOnDropHandle::new(tokio::spawn(driver));
            let (head, body) = sender.send_request(request).await?.into_parts();
            Ok::<_, Failure>((
                head.status,
                Limited::new(body, MAX_REPLY_BYTES).collect().await?.to_bytes(),
            ))
        };
        let answered = timeout(self.reply_timeout, exchange)
            .await
            .map_err(|_| self.unreachable("no answer in time"))?;
        let (status, body) = answered.map_err(|error| self.unreachable(error))?;
        let body = if status == StatusCode::NO_CONTENT { b"null" } else { &body[..] };
        if !status.is_success() {
            return Err(self.refusal(path, status, body));
        }
        serde_json::from_slice(body).map_err(|_| ApiError::NotSteelyard(self.admin().clone()))
    }

    pub async fn connect(&self) -> Result<Stream, ApiError> {
        let ca = self.connection.ca.clone().or_else(|| environment().path("STEELYARD_CA"));
        let (admin, settings) = (self.admin(), PoolTls { ca, ..PoolTls::default() });
        let tls = (admin.scheme() == Scheme::Https).then(|| ClientTls::load(&settings));
        let tls = tls.transpose().map_err(|error| error.in_field("--ca"))?;
        let connecting = async {
            let stream = TcpStream::connect(admin.authority()).await?;
            let Some(tls) = tls else { return Ok(Either::Left(stream)) };
            let (config, name) = tls.client_config(admin.host(), Protocol::Http1)?;
            TlsConnector::from(config).connect(name, stream).await.map(Either::Right)
        };
        let connected = timeout(CONNECT_TIMEOUT, connecting)
            .await
            .map_err(|_| self.unreachable("no answer in time"))?;
        connected.map_err(|error| {
            let cause = net::describe_with(&error, "--ca", "use that in --admin");
            match error.kind() {
                io::ErrorKind::InvalidData => ApiError::Untrusted { admin: admin.clone(), cause },
                _ => self.unreachable(cause),
            }
        })
    }

    pub fn unreachable(&self, cause: impl ToString) -> ApiError {
        ApiError::Unreachable { admin: self.admin().clone(), cause: cause.to_string() }
    }

    /// Turns the error reply to a call of `path` into an error with advice for the command line.
    pub fn refusal(&self, path: &str, status: StatusCode, body: &[u8]) -> ApiError {
        let Ok(Problem { mut detail, mut cause }) = serde_json::from_slice(body) else {
            return ApiError::NotSteelyard(self.admin().clone());
        };
        if status == StatusCode::UNAUTHORIZED && matches!(self.token(), Ok(None)) {
            let (missing, variable) = ("the balancer asks for a token", self.role.variable());
            detail = format!("{missing}; set {variable}, or use --token-file");
            cause = Some(missing.to_owned());
        } else if status == StatusCode::UNAUTHORIZED {
            let is_set = |role: &Role| matches!(environment().token(*role), Ok(Some(_)));
            let role = self.roles().find(is_set).filter(|_| self.connection.token_file.is_none());
            let source = role.map_or("--token-file", Role::variable);
            detail = format!("{source}: {detail}");
            cause = cause.map(|cause| format!("{source}: {cause}"));
        } else if status == StatusCode::NOT_FOUND
            && let (Some(cause), Some(command)) = (&cause, list_command(path))
        {
            detail = format!("{cause}; `{command}` lists them");
        }
        ApiError::Refused { status, detail, cause }
    }
}

/// The command that lists the kind of thing that `path` names.
fn list_command(path: &str) -> Option<&'static str> {
    [("/api/servers/", "steelyard servers list"), ("/api/pools/", "steelyard status")]
        .into_iter()
        .find_map(|(prefix, command)| path.starts_with(prefix).then_some(command))
}
