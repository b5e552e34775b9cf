//! The route table: the config file's routes, with the edits made through the API.

use std::collections::HashSet;

use serde::{Deserialize, Deserializer, Serialize};

use super::{Route, RouteList, pattern};
use crate::{
    config::MAX_ROUTES,
    model::{FieldError, RouteId},
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteTable {
    /// The routes in force. Each has a unique id.
    routes: Vec<Route>,
    /// The config file's routes, before any edit.
    file: Vec<Route>,
}

#[derive(Clone, Debug)]
pub enum RouteChange {
    /// Inserts a route before the route `before`, or else at the end.
    Add {
        route: Box<Route>,
        before: Option<RouteId>,
    },
    /// Replaces the route with this id in place. If there is no such route, adds it at the end.
    Put(RouteId, Box<Route>),
    Remove(RouteId),
    ReplaceAll(Vec<Route>),
    /// Discards all edits.
    Reset,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RouteError {
    #[error("there is no route {0}; GET /api/routes lists them")]
    NoSuchRoute(RouteId),
    #[error("two routes would have the id {0}; choose another")]
    IdTaken(RouteId),
    #[error("the limit is {MAX_ROUTES} routes; remove some, or list several hosts in one")]
    TooMany,
}

impl RouteTable {
    pub fn from_file(file: &[Route]) -> Self {
        Self { routes: with_ids(file.to_vec(), "file"), file: file.to_vec() }
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Returns a copy of the table if it has edits. A table without edits is not stored.
    pub fn if_edited(&self) -> Option<Self> {
        self.is_edited().then(|| self.clone())
    }

    pub fn is_edited(&self) -> bool {
        *self != Self::from_file(&self.file)
    }

    pub fn position(&self, id: &RouteId) -> Result<usize, RouteError> {
        position(&self.routes, Some(id)).ok_or_else(|| RouteError::NoSuchRoute(id.clone()))
    }

    /// Returns the table after `change`. If the change affects a single route, also returns that
    /// route's id.
    pub fn changed(&self, change: RouteChange) -> Result<(Self, Option<RouteId>), RouteError> {
        let mut routes = self.routes.clone();
        let affected_id = match change {
            RouteChange::Add { route, before } => {
                let index = before.map_or(Ok(routes.len()), |id| self.position(&id))?;
                routes.insert(index, *route);
                routes = with_ids(routes, "route");
                routes[index].id.clone()
            }
            RouteChange::Put(id, route) => {
                let route = Route { id: Some(id.clone()), ..*route };
                match self.position(&id) {
                    Ok(index) => routes[index] = route,
                    Err(_) => routes.push(route),
                }
                Some(id)
            }
            RouteChange::Remove(id) => routes.remove(self.position(&id)?).id,
            RouteChange::ReplaceAll(all) => {
                routes = with_ids(all, "route");
                None
            }
            RouteChange::Reset => return Ok((Self::from_file(&self.file), None)),
        };
        match Self::check(&routes) {
            // Merging a new config file can leave too many routes. Removing some must still work.
            Err(RouteError::TooMany) if routes.len() < self.routes.len() => {}
            checked => checked?,
        }
        Ok((Self { routes, file: self.file.clone() }, affected_id))
    }

    /// Refuses a change from `old` that takes the regexes over their limit on memory. Merging a new
    /// config file can leave them over it, so a change that does not add to them is always allowed.
    pub(crate) fn check_regex_memory(&self, old: &Self) -> Result<(), FieldError> {
        let bytes = |table: &Self| table.routes.iter().map(Route::regex_bytes).sum::<usize>();
        if bytes(self) > bytes(old).max(pattern::MAX_TOTAL_BYTES) {
            return Err(pattern::too_much_memory().in_field("regex"));
        }
        Ok(())
    }

    /// Reads a table that does not come from the balancer's own database. Its routes may be a merge
    /// of the file's and the API's, so they can be up to twice the limits.
    pub(crate) fn deserialize_bounded<'de, D: Deserializer<'de>>(
        input: D,
    ) -> Result<Option<Self>, D::Error> {
        #[derive(Deserialize)]
        struct Lists {
            routes: RouteList<2>,
            file: RouteList,
        }

        let lists = Option::<Lists>::deserialize(input)?;
        Ok(lists.map(|Lists { routes, file }| Self { routes: routes.into(), file: file.into() }))
    }

    pub(in crate::config) fn check(routes: &[Route]) -> Result<(), RouteError> {
        let mut seen = HashSet::new();
        match routes.iter().filter_map(|route| route.id.as_ref()).find(|id| !seen.insert(*id)) {
            Some(duplicate) => Err(RouteError::IdTaken(duplicate.clone())),
            None if routes.len() > MAX_ROUTES => Err(RouteError::TooMany),
            None => Ok(()),
        }
    }

    /// Returns the table for a changed config file. If a route is unchanged in the file, its edit
    /// or removal stays in force. Routes that were added through the API stay too.
    pub fn rebased(&self, file: &[Route]) -> Self {
        if self.file == file {
            return self.clone();
        }
        let (old, new) = (Self::from_file(&self.file).routes, Self::from_file(file).routes);
        // Each route, with its index in the old table.
        let mut merged: Vec<(Route, Option<usize>)> = Vec::new();
        for (written, fresh) in file.iter().zip(&new) {
            let Some(known) = self.file.iter().position(|known| known == written) else {
                merged.push((fresh.clone(), position(&self.routes, written.id.as_ref())));
                continue;
            };
            if let Some(old_index) = position(&self.routes, old[known].id.as_ref()) {
                merged.push((
                    Route { id: fresh.id.clone(), ..self.routes[old_index].clone() },
                    Some(old_index),
                ));
            }
        }
        let is_among =
            |routes: &[Route], route: &Route| position(routes, route.id.as_ref()).is_some();
        let last_from_file = self.routes.iter().rposition(|route| is_among(&old, route));
        for (old_index, route) in self.routes.iter().enumerate() {
            if is_among(&old, route) || is_among(&new, route) {
                continue;
            }
            // An added route that came after all of the file's routes stays at the end. Any other
            // added route goes right after the last route that preceded it.
            let precedes =
                |(_, other): &(Route, Option<usize>)| other.is_some_and(|o| o < old_index);
            let index = match last_from_file {
                Some(last) if old_index < last => {
                    merged.iter().rposition(precedes).map_or(0, |i| i + 1)
                }
                _ => merged.len(),
            };
            merged.insert(index, (route.clone(), Some(old_index)));
        }
        Self { routes: merged.into_iter().map(|(route, _)| route).collect(), file: file.to_vec() }
    }
}

fn position(routes: &[Route], id: Option<&RouteId>) -> Option<usize> {
    routes.iter().position(|route| id.is_some() && route.id.as_ref() == id)
}

/// Gives each route without an id one such as `file-3`. The number is the route's position, or the
/// next free number.
fn with_ids(mut routes: Vec<Route>, stem: &str) -> Vec<Route> {
    let mut taken: HashSet<_> = routes.iter().filter_map(|route| route.id.clone()).collect();
    for (route, number) in routes.iter_mut().zip(1_usize..).filter(|(route, _)| route.id.is_none())
    {
        let mut ids = (number..).filter_map(|n| format!("{stem}-{n}").parse::<RouteId>().ok());
        route.id = ids.find(|id| taken.insert(id.clone()));
    }
    routes
}
