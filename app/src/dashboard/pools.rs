//! A table of servers for each pool.

use lb_core::model::{PoolName, PoolView};
use leptos::prelude::*;

use super::{live::Live, overview::RATE_WINDOW, server_row::ServerRow, words};

/// The most rows that one pool shows.
const ROWS: usize = 200;

#[component]
pub fn Pools(live: Live) -> impl IntoView {
    let names = live.summary(|summary| {
        let in_use = summary.pools.iter().filter(|pool| pool.servers > 0);
        in_use.map(|pool| pool.name.clone()).collect::<Vec<_>>()
    });
    view! {
        <Show when=move || names.read().is_empty()>
            <FirstSteps live />
        </Show>
        <For each=move || names.get() key=Clone::clone let:name>
            <Pool live name />
        </For>
    }
    .into_any()
}

#[component]
fn FirstSteps(live: Live) -> impl IntoView {
    let command = live.summary(|summary| {
        format!(r#"curl -d '{{"url":"127.0.0.1:3001"}}' {}/register"#, summary.admin_url)
    });
    view! {
        <section class="panel first-steps">
            <h2>"Add a server"</h2>
            <p>"A server joins by telling the balancer where it listens:"</p>
            <pre tabindex="0"><code>{command}</code></pre>
            <p>"To try things out first, spawn a stub below."</p>
        </section>
    }
    .into_any()
}

#[component]
fn Pool(live: Live, name: PoolName) -> impl IntoView {
    let label = format!("Pool {name}");
    let title = name.to_string();
    let pool = live.summary({
        let name = name.clone();
        move |summary| summary.pools.iter().find(|pool| pool.name == name).cloned()
    });
    let members = Memo::new(move |_| {
        let overview = live.overview.read();
        let members = || overview.servers.iter().filter(|server| server.view.pool == name);
        let ids: Vec<_> = members().take(ROWS).map(|server| server.view.id.clone()).collect();
        (ids, members().map(|server| server.recent_requests).sum::<u64>())
    });
    let ids = Memo::new(move |_| members.read().0.clone());
    let pool_requests = Memo::new(move |_| members.read().1);
    let facts = move || {
        pool.get()
            .map(|pool| format!("{} of {} healthy · {}", pool.healthy, pool.servers, pool.strategy))
    };
    let recent = format!("In the last {RATE_WINDOW} seconds");
    view! {
        <section class="panel" aria-label=label>
            <header>
                <h2><span class="kind">"Pool "</span>{title}</h2>
                <p>{facts}</p>
            </header>
            <table class="servers">
                <thead>
                    <tr>
                        <th scope="col">"Server"</th>
                        <th scope="col">"State"</th>
                        <th scope="col" class="number">"Weight"</th>
                        <th scope="col" title=recent.clone()>"Share of traffic"</th>
                        <th scope="col" class="number" title=recent>"Req/s"</th>
                        <th scope="col" class="number">"In flight"</th>
                        <th scope="col" class="number">"Requests"</th>
                        <th scope="col" class="number">"Failures"</th>
                    </tr>
                </thead>
                <tbody>
                    <For each=move || ids.get() key=Clone::clone let:id>
                        <ServerRow live id pool_requests />
                    </For>
                </tbody>
            </table>
            {move || pool.get().and_then(|pool| footnote(&pool)).map(|note| view! { <footer>{note}</footer> })}
        </section>
    }
    .into_any()
}

fn footnote(pool: &PoolView) -> Option<String> {
    if !pool.routed {
        let fix = "Add one under “routes” in the config file, or with POST /api/routes.";
        Some(format!("No route leads to this pool. {fix}"))
    } else if pool.servers > ROWS {
        let more = words::plural(pool.servers - ROWS, "more server is", "more servers are");
        Some(format!("{more} listed by GET /api/servers."))
    } else {
        None
    }
}
