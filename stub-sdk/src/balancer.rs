//! A client for the parts of a balancer's admin API that stubs and drills use.

use std::{collections::HashSet, fmt, str::FromStr, time::Duration};

use lb_input::{admin_url, decode_text, describe_io_error, read_at_most};
use reqwest::{Client, Method, StatusCode, Url};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Error, StubId, StubInfo};

const MAX_TOKEN_FILE_BYTES: usize = 8192;

/// The address of a balancer's admin API. `8900` and `localhost:8900` are accepted too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "String")]
pub struct AdminUrl(String);

impl FromStr for AdminUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match admin_url(text).map_err(Error::invalid)?.to_string() {
            url if url.starts_with("http://") => Ok(Self(url)),
            _ => Err(Error::invalid(
                "stubs speak plain HTTP, which a balancer on this machine takes too; use http://",
            )),
        }
    }
}

impl TryFrom<String> for AdminUrl {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl fmt::Display for AdminUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A balancer's admin API. It has no `Debug`, so its token cannot slip into a log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Balancer {
    pub admin: AdminUrl,
    pub token: Option<String>,
}

/// How a stub registers. The balancer validates `pool` and `weight`, and has defaults for both.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JoinConfig {
    pub balancer: Balancer,
    pub pool: Option<String>,
    pub weight: Option<String>,
    pub beside_real_servers: bool,
}

impl JoinConfig {
    /// Checks that the stub may join the pool, and returns the ids that the stub must not take.
    ///
    /// A real server's id is never available. A dead stub's id is available if the new stub asks
    /// for a specific id (`by_name`).
    pub async fn check_and_list_ids(&self, by_name: bool) -> Result<HashSet<String>, Error> {
        let servers = self.balancer.servers().await?;
        let is_real = |server: &&Value| server["labels"]["stub"] != "true";
        let pool = self.pool.as_deref().unwrap_or("default").trim();
        if !self.beside_real_servers
            && servers.iter().filter(is_real).any(|server| server["pool"] == pool)
        {
            return Err(Error::RealServers { pool: pool.to_owned() });
        }
        let in_use = servers.iter().filter(|server| !by_name || is_real(server));
        Ok(in_use.filter_map(|server| server["id"].as_str().map(str::to_owned)).collect())
    }

    /// Registers the stub, and returns the name of its pool.
    pub async fn register(&self, id: &StubId, url: &str) -> Result<Option<String>, Error> {
        let body = json!({
            "id": id, "url": url, "pool": self.pool, "weight": self.weight,
            "labels": {"stub": "true"},
        });
        let server = self.balancer.call(Method::POST, "/register", Some(body)).await?;
        Ok(server["pool"].as_str().map(str::to_owned))
    }
}

impl Balancer {
    /// The balancer with this admin address. Its token, if any, is in `STEELYARD_ADMIN_TOKEN`, or in
    /// the file that `STEELYARD_ADMIN_TOKEN_FILE` names.
    pub fn at(admin: &str) -> Result<Self, Error> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let read = |path: String| {
            let bytes = read_at_most(path.as_ref(), MAX_TOKEN_FILE_BYTES).map_err(|error| {
                let cause = describe_io_error(&error);
                Error::invalid(format!(
                    "cannot read STEELYARD_ADMIN_TOKEN_FILE ({cause}); check its path"
                ))
            })?;
            decode_text(&bytes).map(String::from).map_err(Error::invalid)
        };
        let in_file = || variable("STEELYARD_ADMIN_TOKEN_FILE").map(read);
        let token = variable("STEELYARD_ADMIN_TOKEN").map(Ok).or_else(in_file).transpose()?;
        let token = token.map(|token| token.trim().to_owned());
        Ok(Self { admin: admin.parse()?, token: token.filter(|token| !token.is_empty()) })
    }

    /// The URL at which the balancer accepts traffic to proxy.
    pub async fn proxy_url(&self) -> Result<String, Error> {
        let lab = self.call(Method::GET, "/api/lab", None).await?;
        let url = lab["proxy_url"].as_str().and_then(|url| Url::parse(url).ok());
        let mut url = url.ok_or_else(|| self.not_an_admin_api())?;
        // A balancer that listens on every interface reports a loopback URL. The balancer may be on
        // another machine, so the host of the admin address is used instead.
        if let (true, Ok(admin)) = (lab["listens_everywhere"] == true, Url::parse(&self.admin.0)) {
            url.set_host(admin.host_str()).map_err(|_| self.not_an_admin_api())?;
        }
        Ok(url.origin().ascii_serialization())
    }

    /// Removes every server that this balancer lists at the stub's address.
    pub async fn deregister(&self, stub: &StubInfo) -> Result<(), Error> {
        let servers = self.servers().await?;
        for server in servers.iter().filter(|server| server["url"] == stub.url) {
            let id = server["id"].as_str().unwrap_or_default();
            self.call(Method::DELETE, &format!("/api/servers/{id}"), None).await?;
        }
        Ok(())
    }

    async fn servers(&self) -> Result<Vec<Value>, Error> {
        let listing = self.call(Method::GET, "/api/servers", None).await?;
        listing["servers"].as_array().cloned().ok_or_else(|| self.not_an_admin_api())
    }

    pub(crate) async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value, Error> {
        let unreachable = |error: reqwest::Error| Error::BalancerAway {
            admin: self.admin.clone(),
            cause: root_cause(&error),
        };
        let client = Client::builder().no_proxy().timeout(Duration::from_secs(10)).build();
        let mut request =
            client.map_err(unreachable)?.request(method, format!("{}{path}", self.admin));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token);
        }
        if let Some(body) = body {
            request = request.json(&body);
        }
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        if status == StatusCode::NO_CONTENT {
            return Ok(Value::Null);
        }
        let reply: Value = response.json().await.map_err(|_| self.not_an_admin_api())?;
        match reply["detail"].as_str() {
            _ if status.is_success() => Ok(reply),
            Some(detail) => Err(self.refused(detail)),
            None => Err(self.not_an_admin_api()),
        }
    }

    fn not_an_admin_api(&self) -> Error {
        self.refused(
            "it is not Steelyard's admin API; use the dashboard's address, not the proxy's",
        )
    }

    fn refused(&self, detail: &str) -> Error {
        Error::BalancerRefused { admin: self.admin.clone(), detail: detail.to_owned() }
    }
}

pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    match root.downcast_ref::<std::io::Error>() {
        Some(error) if error.raw_os_error().is_some() => error.kind().to_string(),
        _ => root.to_string(),
    }
}
