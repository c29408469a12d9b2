//! Rule engines for threads that judge at the same time. An engine learns the shapes of reports, so it is used again.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::{Unchecked, VerificationSettings, rules::RuleEngine};

/// Lends [`RuleEngine`]s. It has as many as were ever in use at once.
#[derive(Default)]
pub struct EnginePool {
    state: Mutex<Idle>,
}

/// The engines that nobody has borrowed, and what all engines have lacked.
#[derive(Default)]
struct Idle {
    engines: Vec<RuleEngine>,
    /// It judges nothing, and only gathers the others' gaps.
    all_gaps: RuleEngine,
}

impl EnginePool {
    pub(super) fn with_engine<T>(&self, work: impl FnOnce(&mut RuleEngine) -> T) -> T {
        let mut engine = self.idle().engines.pop().unwrap_or_default();
        let outcome = work(&mut engine);
        let mut idle = self.idle();
        idle.all_gaps.add_gaps_of(&engine);
        idle.engines.push(engine);
        outcome
    }

    /// The rules that applied to some report so far, and lacked their reference data.
    pub fn unchecked(&self, settings: &VerificationSettings) -> Vec<Unchecked> {
        settings.unchecked(&self.idle().all_gaps)
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
