package agent

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (s *site) act(name string, details ...string) {
	s.Helper()
	s.must(s.Catalog.Audit.Do(s.ctx, audit.Act{Name: name, Details: details}, func() (string, error) { return "", nil }))
}

// auditLog returns the entries, and the acts of those that begin one or are all of it.
func (s *site) auditLog() (entries []audit.Entry, acts string) {
	s.Helper()
	s.must(s.Catalog.Audit.Read(s.ctx, func(e audit.Entry) error {
		entries = append(entries, e)
		if e.Of == 0 {
			acts += e.Act + ", "
		} else if entries[e.Of-1].Act != e.Act {
			s.Errorf("entry %d, of %s, ends entry %d, of %s", e.Number, e.Act, e.Of, entries[e.Of-1].Act)
		}
		return nil
	}, func(fault string) error { return errors.New(fault) }))
	return entries, acts
}

func TestTheAuditLogSurvivesARecovery(t *testing.T) {
	s := newSite(t, 16)
	text := s.repo("r")
	s.configure(text)
	s.create(format.RootIno, "f", nil)
	small := backup.DefaultLimits
	small.Bytes = 1 // so that the long list takes several objects
	s.backUpMetadata(small)

	s.act("hold", slices.Repeat([]string{strings.Repeat("p", 1000)}, 700)...)
	status, err := backup.StatusOf(s.ctx, s.Catalog, "r")
	if err != nil || status.Current {
		t.Errorf("a backup that lacks entries: %+v, %v", status, err)
	}
	s.backUpMetadata(small)
	s.act("unhold")
	s.backUpMetadata(small) // with no change of any file
	status, err = backup.StatusOf(s.ctx, s.Catalog, "r")
	if err != nil || !status.Current {
		t.Errorf("a backup that has all entries: %+v, %v", status, err)
	}
	before, _ := s.auditLog()

	// The new volume has an act of its own.
	next := newImage(t, 16)
	next.dir = s.dir
	next.join()
	next.act("grow")
	_, err = recovery.Run(s.ctx, next.Member, recovery.Options{Config: []byte(text), Partial: true}) // which keeps the old backup
	s.must(err)
	after, acts := next.auditLog()
	if acts != "config apply, hold, unhold, grow, recover, config apply, " || !reflect.DeepEqual(after[:len(before)], before) {
		t.Fatalf("after a recovery the log has %s", acts)
	}

	// To go back to the first owner's files erases nothing that the second has done.
	next.act("fence")
	next.backUpMetadata(backup.DefaultLimits)
	last, _, _ := s.recovered(recovery.Options{Config: []byte(text), Epoch: 1})
	if _, got := last.auditLog(); got != acts+"fence, recover, config apply, " {
		t.Errorf("after a second recovery the log has %s", got)
	}
}
