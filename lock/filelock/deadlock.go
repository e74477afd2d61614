package filelock

import "slices"

// Wait records that l's owner is waiting for l, unless that would close a cycle
// of owners who wait for each other: then it reports a deadlock. Call done,
// under the same mutex, when the wait ends for any reason; it is never nil and
// may be called twice. As in Linux, flock waits are not checked.
func (t *Table) Wait(l Lock) (done func(), deadlock bool) {
	if l.Flock {
		return func() {}, false
	}
	if t.leadsTo(l, l.Owner, map[Owner]bool{}) {
		return func() {}, true
	}
	if t.waiting == nil {
		t.waiting = map[Owner][]*Lock{}
	}
	t.waiting[l.Owner] = append(t.waiting[l.Owner], &l)
	return func() { t.stopWaiting(&l) }, false
}

// leadsTo reports whether the request l is held up by target, directly or
// through owners who are themselves waiting.
func (t *Table) leadsTo(l Lock, target Owner, visited map[Owner]bool) bool {
	for blocker := range t.blockers(l) {
		if blocker.Owner == target {
			return true
		}
		if visited[blocker.Owner] {
			continue
		}
		visited[blocker.Owner] = true
		for _, request := range t.waiting[blocker.Owner] {
			if t.leadsTo(*request, target, visited) {
				return true
			}
		}
	}
	return false
}

func (t *Table) stopWaiting(l *Lock) {
	rest := slices.DeleteFunc(t.waiting[l.Owner], func(w *Lock) bool { return w == l })
	if len(rest) == 0 {
		delete(t.waiting, l.Owner)
		return
	}
	t.waiting[l.Owner] = rest
}
