//! DNS look-ups of servers' host names. Servers that share a name share its look-up.

use std::{
    collections::HashMap,
    io,
    net::{SocketAddr, ToSocketAddrs},
    pin::Pin,
    sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep_until},
};

use super::{ConcurrencyLimit, error};
use crate::{metrics::Limit, model::ServerUrl};

/// The most addresses of one name that are used.
const MAX_ADDRESSES: usize = 16;
/// Each look-up by the system's resolver takes a thread and a descriptor.
const MAX_CONCURRENT_LOOKUPS: usize = 32;
/// If a look-up takes this long, the next one of that name is expected to hang too.
const SLOW_LOOKUP: Duration = Duration::from_secs(1);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);

pub type Lookup = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;

/// Looks up host names. The default uses the system's resolver, so `/etc/hosts` and search
/// domains apply.
#[derive(Clone)]
pub struct Resolver(Arc<Shared>);

struct Shared {
    look_up: Box<dyn Fn(&ServerUrl) -> Lookup + Send + Sync>,
    /// The answer depends only on the host, so servers on different ports can share it.
    is_per_host: bool,
    interval: Duration,
    concurrency: ConcurrencyLimit,
    /// The look-ups that are under way, or whose answers have not expired.
    lookups: Mutex<HashMap<String, watch::Sender<Option<Answer>>>>,
}

#[derive(Clone)]
pub(crate) struct Answer {
    /// Empty if the name was not found. `None` if the balancer lacked the resources to ask.
    pub addresses: Option<Vec<SocketAddr>>,
    /// When the name is to be looked up again.
    pub expires: Instant,
    pub was_slow: bool,
}

impl Resolver {
    /// Calls `look_up` for each URL with a host name, and again after each `interval`.
    pub fn new(
        interval: Duration,
        look_up: impl Fn(&ServerUrl) -> Lookup + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Shared::new(interval, look_up)))
    }

    /// The addresses of the URL's host. Empty if the look-up fails.
    pub async fn addresses(&self, url: &ServerUrl) -> Vec<SocketAddr> {
        self.resolve(url, false).await.addresses.unwrap_or_default()
    }

    /// Returns the current answer for `url`, or waits for the next. `was_slow` comes from the
    /// previous answer.
    pub(crate) async fn resolve(&self, url: &ServerUrl, was_slow: bool) -> Answer {
        loop {
            let mut lookup = self.subscribe(url, was_slow);
            // This fails if the look-up was abandoned, and the next round starts another.
            let answer = lookup.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            if let Some(mut answer) = answer {
                let shared = answer.addresses.iter_mut().flatten().filter(|_| self.0.is_per_host);
                shared.for_each(|address| address.set_port(url.port()));
                return answer;
            }
        }
    }

    fn subscribe(&self, url: &ServerUrl, was_slow: bool) -> watch::Receiver<Option<Answer>> {
        let key = if self.0.is_per_host { url.host().to_string() } else { url.to_string() };
        let mut lookups = self.0.lookups();
        let is_current = |lookup: &&watch::Sender<Option<Answer>>| {
            lookup.borrow().as_ref().is_none_or(|answer| Instant::now() < answer.expires)
        };
        if let Some(lookup) = lookups.get(&key).filter(is_current) {
            return lookup.subscribe();
        }
        let (answer, receiver) = watch::channel(None);
        lookups.insert(key.clone(), answer.clone());
        // A runtime that is shutting down drops the task at once, and the drop takes the lock.
        drop(lookups);
        tokio::spawn(
            LookupTask { resolver: self.0.clone(), key, answer }.run(url.clone(), was_slow),
        );
        receiver
    }
}

impl Shared {
    fn new(
        interval: Duration,
        look_up: impl Fn(&ServerUrl) -> Lookup + Send + Sync + 'static,
    ) -> Self {
        Self {
            look_up: Box::new(look_up),
            is_per_host: false,
            interval,
            concurrency: ConcurrencyLimit::new(MAX_CONCURRENT_LOOKUPS, Limit::DnsLookups),
            lookups: Mutex::default(),
        }
    }

    fn lookups(&self) -> MutexGuard<'_, HashMap<String, watch::Sender<Option<Answer>>>> {
        self.lookups.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One look-up. It stays listed in [`Shared::lookups`] until it is dropped.
struct LookupTask {
    resolver: Arc<Shared>,
    key: String,
    answer: watch::Sender<Option<Answer>>,
}

impl LookupTask {
    async fn run(self, url: ServerUrl, was_slow: bool) {
        let turn = tokio::select! {
            turn = self.resolver.concurrency.acquire(was_slow) => turn,
            () = self.answer.closed() => return,
        };
        let began = Instant::now();
        let addresses = match (self.resolver.look_up)(&url).await {
            Ok(found) => Some(found.into_iter().take(MAX_ADDRESSES).collect()),
            Err(cause) => (!error::is_local(&cause)).then(Vec::new),
        };
        drop(turn);
        let (expires, was_slow) =
            (Instant::now() + self.resolver.interval, began.elapsed() >= SLOW_LOOKUP);
        self.answer.send_replace(Some(Answer { addresses, expires, was_slow }));
        sleep_until(expires).await;
    }
}

impl Drop for LookupTask {
    fn drop(&mut self) {
        let mut lookups = self.resolver.lookups();
        if lookups.get(&self.key).is_some_and(|listed| listed.same_channel(&self.answer)) {
            lookups.remove(&self.key);
        }
    }
}

impl Default for Resolver {
    /// All default resolvers are one, so the limit on look-ups holds for the whole process.
    fn default() -> Self {
        static SYSTEM: LazyLock<Resolver> = LazyLock::new(|| {
            let shared = Shared::new(DEFAULT_INTERVAL, |url| Box::pin(ask_system(url.authority())));
            Resolver(Arc::new(Shared { is_per_host: true, ..shared }))
        });
        SYSTEM.clone()
    }
}

/// Uses a thread of its own. On tokio's blocking pool, a look-up that hangs would hold up the stop
/// of the process.
async fn ask_system(authority: String) -> io::Result<Vec<SocketAddr>> {
    let (sender, found) = oneshot::channel();
    let look_up = move || _ = sender.send(authority.to_socket_addrs().map(Vec::from_iter));
    let spawned = thread::Builder::new().name("dns".to_owned()).spawn(look_up);
    spawned.map_err(|_| rustix::io::Errno::NOMEM)?;
    found.await.map_err(io::Error::other)?
}

#[cfg(test)]
mod tests {
    use std::{
        future::pending,
        sync::atomic::{AtomicUsize, Ordering::SeqCst},
    };

    use futures_util::future::join_all;
    use tokio::time::{sleep, timeout};

    use super::*;

    /// Names that begin with "hang" never resolve. Returns the count of look-ups too.
    fn resolver() -> (Resolver, Arc<AtomicUsize>) {
        let count = Arc::new(AtomicUsize::new(0));
        let counter = count.clone();
        let shared = Shared::new(DEFAULT_INTERVAL, move |url| {
            counter.fetch_add(1, SeqCst);
            let (hangs, port) = (url.authority().starts_with("hang"), url.port());
            Box::pin(async move {
                if hangs { pending().await } else { Ok(vec![([127, 0, 0, 1], port).into()]) }
            })
        });
        (Resolver(Arc::new(Shared { is_per_host: true, ..shared })), count)
    }

    #[tokio::test(start_paused = true)]
    async fn servers_on_one_host_share_a_lookup_until_it_expires_and_keep_their_ports() {
        let (resolver, count) = resolver();
        for round in 1..=2 {
            for port in [1, 2] {
                let found = resolver.addresses(&format!("web:{port}").parse().unwrap()).await;
                assert_eq!((found[0].port(), count.load(SeqCst)), (port, round));
            }
            sleep(DEFAULT_INTERVAL).await;
        }
        sleep(DEFAULT_INTERVAL).await;
        assert!(resolver.0.lookups().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn names_that_hang_are_bounded_and_leave_room_for_others() {
        let (resolver, count) = resolver();
        let urls = Vec::from_iter((0..500).map(|n| format!("hang{n}").parse().unwrap()));
        let hanging = join_all(urls.iter().map(|url| resolver.resolve(url, true)));
        let other = async {
            sleep(Duration::from_secs(1)).await;
            resolver.addresses(&"web".parse().unwrap()).await.len()
        };
        let minute = Duration::from_secs(60);
        let (_, found) = tokio::join!(timeout(minute, hanging), timeout(minute / 2, other));
        assert_eq!((found, count.load(SeqCst)), (Ok(1), MAX_CONCURRENT_LOOKUPS / 2 + 1));
        sleep(minute).await;
        assert_eq!(
            resolver.0.lookups().len(),
            MAX_CONCURRENT_LOOKUPS / 2,
            "waiting ones are dropped"
        );
    }
}
