//! The list of routes in force: the file's, as an operator has edited them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::Route;
use crate::{config::MAX_ROUTES, model::RouteId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteTable {
    /// Each has an id of its own.
    routes: Vec<Route>,
    /// The file's routes that these started from, as written.
    file: Vec<Route>,
}

#[derive(Clone, Debug)]
pub enum RouteChange {
    /// At the end, unless it is to go before another.
    Add {
        route: Box<Route>,
        before: Option<RouteId>,
    },
    /// Replaces the route of this id where it stands, or else adds one at the end.
    Put(RouteId, Box<Route>),
    Remove(RouteId),
    ReplaceAll(Vec<Route>),
    /// Takes every edit back.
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

    /// Only then is it stored.
    pub fn if_edited(&self) -> Option<Self> {
        self.is_edited().then(|| self.clone())
    }

    pub fn is_edited(&self) -> bool {
        *self != Self::from_file(&self.file)
    }

    pub fn position(&self, id: &RouteId) -> Result<usize, RouteError> {
        position(&self.routes, Some(id)).ok_or_else(|| RouteError::NoSuchRoute(id.clone()))
    }

    /// The table after `change`, and the id of the one route that it concerns, if there is one.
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
            // A merge with a new file can leave too many, and removing some must still work.
            Err(RouteError::TooMany) if routes.len() < self.routes.len() => {}
            checked => checked?,
        }
        Ok((Self { routes, file: self.file.clone() }, affected_id))
    }

    pub(in crate::config) fn check(routes: &[Route]) -> Result<(), RouteError> {
        let mut seen = HashSet::new();
        match routes.iter().filter_map(|route| route.id.as_ref()).find(|id| !seen.insert(*id)) {
            Some(duplicate) => Err(RouteError::IdTaken(duplicate.clone())),
            None if routes.len() > MAX_ROUTES => Err(RouteError::TooMany),
            None => Ok(()),
        }
    }

    /// The table once the file has changed. An edit to one of the file's routes, or its removal,
    /// holds while the file has that route as it was. Routes that an operator added stay.
    pub fn rebased(&self, file: &[Route]) -> Self {
        if self.file == file {
            return self.clone();
        }
        let (old, new) = (Self::from_file(&self.file).routes, Self::from_file(file).routes);
        // Each route, with the place that it had in this table.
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
            // One that came after all of the file's still does. Any other goes as early as it can.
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

/// A route without an id is numbered by its place, or by the next number that is free.
fn with_ids(mut routes: Vec<Route>, stem: &str) -> Vec<Route> {
    let mut taken: HashSet<_> = routes.iter().filter_map(|route| route.id.clone()).collect();
    for (route, number) in routes.iter_mut().zip(1_usize..).filter(|(route, _)| route.id.is_none())
    {
        let mut ids = (number..).filter_map(|n| format!("{stem}-{n}").parse::<RouteId>().ok());
        route.id = ids.find(|id| taken.insert(id.clone()));
    }
    routes
}
