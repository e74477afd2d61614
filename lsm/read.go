package lsm

// Get returns a copy of the value that v has under key, and whether there is one.
func (s *Store) Get(v *Version, key []byte) (val []byte, ok bool, err error) {
	if err := s.enter(); err != nil {
		return nil, false, err
	}
	defer s.leave()
	if val, ok, answered := s.getNear(v, key); answered {
		return val, ok, nil
	}
	for _, r := range v.runs {
		seg, err := r.seek(key)
		if err != nil {
			return nil, false, err
		}
		if seg == nil || less(key, seg.First) {
			continue
		}
		t, err := s.cachedTable(seg)
		if err != nil {
			return nil, false, err
		}
		switch val, k, found, err := t.get(key); {
		case err != nil:
			return nil, false, err
		case found && k == kindLive:
			return val, true, nil
		case found && k == kindTombstone:
			return nil, false, nil
		}
		for _, damaged := range t.damage {
			if damaged.contains(key) {
				return nil, false, damaged.lostError()
			}
		}
	}
	return nil, false, nil
}

// Scan calls fn for each live item in [lo, hi), in order, until fn returns
// false. A nil hi means no end. The slices are valid only during the call.
//
// Whatever it has delivered before an error is right, and has no gaps.
func (s *Store) Scan(v *Version, lo, hi []byte, fn func(key, val []byte) bool) error {
	if lo = maxKey(lo, allKeys.first); !before(lo, hi) {
		return nil
	}
	if err := s.enter(); err != nil {
		return err
	}
	defer s.leave()
	if lo = s.scanShort(v, lo, hi, fn); lo == nil || !before(lo, hi) {
		return nil
	}
	m := &merger{store: s, lo: lo, hi: hi}
	defer m.close()
	for err := m.start(v.runs); ; err = m.next() {
		if err == nil && len(m.damage) > 0 {
			err = m.checkDamage()
		}
		c := m.top()
		if err != nil || c == nil || c.kind == kindLive && !fn(c.key, c.val) {
			return err
		}
	}
}
