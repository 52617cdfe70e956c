"""From a sweep of Γ to what a plant watches: resonance, permittivity and reflections."""
