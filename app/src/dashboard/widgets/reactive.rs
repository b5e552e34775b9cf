//! Views that follow signals.
//!
//! A signal keeps a note of every reader that it has ever had, until [`Live::sweep`] clears them. A
//! memo's notes cannot be cleared, so rows that come and go must not read one that outlives them.
//!
//! [`Live::sweep`]: crate::dashboard::live::Live::sweep

use std::sync::Arc;

use leptos::{
    prelude::*,
    tachys::{reactive_graph::OwnedView, view::keyed::keyed},
};

/// Draws again whenever what it reads changes. Elements that stay are patched, and keep the focus.
pub fn live_view(draw: impl Fn() -> AnyView + Send + Sync + 'static) -> AnyView {
    let draw: Arc<dyn Fn() -> AnyView + Send + Sync> = Arc::new(draw);
    (move || draw()).into_any()
}

pub fn text(content: impl Fn() -> String + Send + Sync + 'static) -> AnyView {
    let content: Arc<dyn Fn() -> String + Send + Sync> = Arc::new(content);
    (move || content()).into_any()
}

pub fn list(items: impl IntoIterator<Item = AnyView>) -> AnyView {
    items.into_iter().collect::<Vec<_>>().into_any()
}

type Drawing = (String, Box<dyn FnOnce() -> AnyView + Send>);

/// Draws each item once, and keeps it for as long as its key stays.
pub fn each<T: Send + 'static>(
    items: impl Fn() -> Vec<T> + Send + Sync + 'static,
    key: fn(&T) -> String,
    draw: impl Fn(T) -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let draw = Arc::new(draw);
    rows(Box::new(move || {
        let drawing = |item: T| -> Drawing {
            let draw = draw.clone();
            (key(&item), Box::new(move || draw(item)))
        };
        items().into_iter().map(drawing).collect()
    }))
}

/// Like `<For>`, whose owner would keep a note of every row that it has ever had.
fn rows(drawings: Box<dyn Fn() -> Vec<Drawing> + Send + Sync>) -> AnyView {
    // On the server, a row must share its request's arena.
    let parent = Owner::current().filter(|_| cfg!(feature = "ssr"));
    let row = move |_, (_, draw): Drawing| {
        let owner = parent.as_ref().map(Owner::child).unwrap_or_default();
        (drop, OwnedView::new_with_owner(owner.with(|| untrack(draw)), owner))
    };
    (move || keyed(drawings(), |drawing: &Drawing| drawing.0.clone(), row.clone())).into_any()
}

/// Draws once each time that `condition` becomes true.
pub fn when(
    condition: impl Fn() -> bool + Send + Sync + 'static,
    draw: impl Fn() -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let holds = Memo::new(move |_| condition());
    each(move || Vec::from_iter(holds.get().then_some(())), |()| String::new(), move |()| draw())
}

/// Follows a value for as long as there is one, and then keeps the last.
pub fn latest_or_last<T: Clone + PartialEq + Send + Sync + 'static>(
    first: T,
    find: impl Fn() -> Option<T> + Send + Sync + 'static,
) -> Memo<T> {
    Memo::new(move |last: Option<&T>| find().unwrap_or_else(|| last.unwrap_or(&first).clone()))
}
