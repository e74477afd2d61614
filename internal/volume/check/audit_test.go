package check_test

import (
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestARepairHidesNoBreakInTheAuditLog(t *testing.T) {
	base := newFixture(t, 0)
	c := testvol.On(t, base.disk)
	n := c.Join()
	for range 2 {
		ok(t, n.Files.Audit.Do(t.Context(), audit.Act{Name: "hold"}, func() (string, error) { return "", nil }))
	}
	c.Stop()
	alter := func(number format.AuditNumber) func(*tamper) {
		return func(x *tamper) {
			_, value := x.first(number.Key())
			e := must(format.ParseAuditEntry(value))
			e.UID++
			x.put(number.Key(), e.Encode())
		}
	}
	for _, c := range []struct {
		want   string
		inject func(*tamper)
		mended bool
	}{
		{want: "entry 2 is not as it was written", inject: alter(2)},
		{want: "entry 4 is not as it was written", inject: alter(4)},
		{want: "entry 1 is missing", inject: func(x *tamper) { x.drop(format.AuditNumber(1).Key()) }},
		{want: "entry 3 is missing", inject: func(x *tamper) { x.put(format.AuditNumber(3).Key(), []byte{1}) }},
		{want: "entries 3 to 4 are missing", inject: func(x *tamper) { x.drop(format.AuditNumber(3).Key(), format.AuditNumber(4).Key()) }},
		{want: "its head says 0", mended: true, inject: func(x *tamper) { x.drop(format.ItemAudit.Key()) }},
	} {
		t.Run(c.want, func(t *testing.T) {
			f := base.clone(t)
			f.tamper(c.inject)
			if sum, report := f.run(true); sum.Repaired == 0 || !strings.Contains(report, c.want) {
				t.Fatalf("%+v\n%s", sum, report)
			}
			if sum, report := f.run(false); sum.Problems > 0 || strings.Contains(report, c.want) == c.mended {
				t.Fatalf("after the repair: %+v\n%s", sum, report)
			}
			f.use(func(n *testvol.Node) {
				var last audit.Entry
				var faults string
				ok(t, n.Files.Audit.Read(t.Context(), func(e audit.Entry) error {
					last = e
					return nil
				}, func(fault string) error {
					faults += fault
					return nil
				}))
				if last.Number != 5 || last.Act != "check --repair" || !strings.Contains(strings.Join(last.Details, "\n"), c.want) {
					t.Errorf("the log ends with %+v", last)
				}
				if c.mended && faults != "" || !c.mended && faults != c.want {
					t.Errorf("a reader is told %q", faults)
				}
			})
		})
	}
}
