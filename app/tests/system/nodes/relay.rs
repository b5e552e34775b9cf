//! A TCP relay between one node and the database, which simulates a network partition.

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
    task::{JoinHandle, JoinSet},
};

/// While the relay is cut, it keeps connections open and forwards nothing, as a lost route does.
pub struct Relay {
    /// The URL that reaches the database through this relay.
    pub url: String,
    is_cut: watch::Sender<bool>,
    target: watch::Sender<String>,
    task: JoinHandle<()>,
}

impl Relay {
    pub async fn to(url: &str) -> Self {
        let target = super::address_in(url).to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = url.replace(&target, &listener.local_addr().unwrap().to_string());
        let (is_cut, watching) = watch::channel(false);
        let (target, mut targets) = watch::channel(target);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut node, _)) = listener.accept().await {
                let address = targets.borrow_and_update().clone();
                let (mut targets, mut is_cut) = (targets.clone(), watching.clone());
                let mut database = TcpStream::connect(address).await.unwrap();
                connections.spawn(async move {
                    tokio::select! {
                        biased;
                        _ = is_cut.wait_for(|&is_cut| is_cut) => {}
                        _ = targets.changed() => return,
                        _ = copy_bidirectional(&mut node, &mut database) => return,
                    }
                    std::future::pending().await
                });
            }
        });
        Self { url, is_cut, target, task }
    }

    /// Closes the open connections and sends new ones to `url`, as moving a virtual IP does.
    pub fn redirect(&self, url: &str) {
        self.target.send_replace(super::address_in(url).to_owned());
    }

    /// Cuts or restores the relay. A connection that was cut stays dead after the relay is
    /// restored.
    pub fn cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}
