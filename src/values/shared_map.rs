//! A sorted map whose copies share their entries.

use std::sync::Arc;

/// A page that grows beyond this is split in two.
const MAX_PAGE_LEN: usize = 128;

/// A sorted map for state that is copied for readers after each change.
///
/// A copy takes one pointer for each page of entries. A change then copies only the page that it touches.
#[derive(Debug, Clone)]
pub struct SharedMap<K, V> {
    /// In order, and none is empty.
    pages: Vec<Arc<Vec<(K, V)>>>,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { pages: Vec::new() }
    }
}

impl<K: Ord + Clone, V: Clone> SharedMap<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        let (page, place) = self.first_place(|other| other < key);
        let (found, value) = self.pages.get(page)?.get(place)?;
        (found == key).then_some(value)
    }

    /// Adds an entry, or replaces its value.
    pub fn insert(&mut self, key: K, value: V) {
        let (page, place) = self.first_place(|other| *other < key);
        let Some(entries) = self.pages.get_mut(page).map(Arc::make_mut) else {
            return self.pages.push(Arc::new(vec![(key, value)]));
        };
        match entries.get_mut(place) {
            Some(entry) if entry.0 == key => entry.1 = value,
            _ => entries.insert(place, (key, value)),
        }
        if entries.len() > MAX_PAGE_LEN {
            let second_half = entries.split_off(MAX_PAGE_LEN / 2);
            self.pages.insert(page + 1, Arc::new(second_half));
        }
    }

    pub fn remove(&mut self, key: &K) {
        if self.get(key).is_none() {
            return;
        }
        let (page, place) = self.first_place(|other| other < key);
        Arc::make_mut(&mut self.pages[page]).remove(place);
        if self.pages[page].is_empty() {
            self.pages.remove(page);
        }
    }

    /// The entries in order.
    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.pages.iter().flat_map(|page| page.iter())
    }

    /// The entries in order, without those at the start whose keys are too low. They are passed by a binary search.
    pub fn iter_from<F: Fn(&K) -> bool>(&self, is_too_low: F) -> impl Iterator<Item = &(K, V)> + use<'_, K, V, F> {
        let (page, place) = self.first_place(is_too_low);
        self.pages[page..].iter().flat_map(|page| page.iter()).skip(place)
    }

    /// The page and the place in it of the first key that is not too low, or else the end of the last page.
    fn first_place(&self, is_too_low: impl Fn(&K) -> bool) -> (usize, usize) {
        let Some((_, earlier)) = self.pages.split_last() else { return (0, 0) };
        let page = earlier.partition_point(|page| page.last().is_some_and(|(key, _)| is_too_low(key)));
        (page, self.pages[page].partition_point(|(key, _)| is_too_low(key)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_holds_what_a_btree_holds_and_a_copy_keeps_what_it_had() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (SharedMap::default(), BTreeMap::new());
        let mut copies = Vec::new();
        for step in 0..30_000 {
            let key = random.u32(..1_000);
            // It fills, empties, and fills again.
            if (10_000..22_000).contains(&step) || random.u8(..4) == 0 {
                map.remove(&key);
                model.remove(&key);
            } else {
                map.insert(key, step);
                model.insert(key, step);
            }
            let probe = random.u32(..1_001);
            assert_eq!(map.get(&probe), model.get(&probe));
            let next = map.iter_from(|key| *key < probe).next().map(|(key, value)| (key, value));
            assert_eq!(next, model.range(probe..).next());
            if step % 1_000 == 0 {
                copies.push((map.clone(), model.clone()));
            }
        }
        for (map, model) in copies {
            assert_eq!(Vec::from_iter(map.iter().copied()), Vec::from_iter(model));
        }
    }

    #[test]
    fn a_change_after_a_copy_copies_one_page_at_any_size() {
        let mut map = SharedMap::default();
        for key in 0..5_000 {
            let copy = map.clone();
            map.insert(key * 7_919 % 5_000, ());
            let unshared = map.pages.iter().filter(|page| Arc::strong_count(page) == 1);
            assert!(unshared.map(|page| page.len()).sum::<usize>() <= MAX_PAGE_LEN + 1);
            assert_eq!(copy.iter().count(), key);
        }
    }
}
