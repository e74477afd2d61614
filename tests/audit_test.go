package tests

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
)

type auditRecord struct {
	Number, Of                        uint64
	UID                               uint32
	LoginUID                          *uint32 `json:"login_uid"`
	User, Host, Act, Outcome, Summary string
	Details                           []string
}

func (c *cluster) audit(args ...string) []auditRecord {
	return decode[auditRecord](c, c.ctl(append([]string{"audit", "--json"}, args...)...))
}

func actsOf(records []auditRecord) (acts []string) {
	for _, r := range records {
		acts = append(acts, fmt.Sprint(r.UID, " ", r.Act, " ", r.Outcome))
	}
	return acts
}

func TestTheAuditLogSaysWhoDidWhat(t *testing.T) {
	c, a, _ := pair(t)
	c.startAgent()
	forged := "x\n9  2026-01-01 00:00:00  root (0) on h  unhold: done"
	a.write(forged, "data")
	c.sh(`chmod 777 a; chown 65534 "a/$1"; scoutctl archive "a/$1"; rm "a/$1"`, forged)
	since := strings.TrimSpace(c.sh(`date -Ins`))

	c.sh(`(scoutctl config show a; printf '[quota.user.7]\nmax_files = 5\n') > new.toml; scoutctl config apply b new.toml`)
	c.sh(`scoutctl repo gc a; scoutctl repo gc --force --dry-run a; scoutctl repo gc --force a; scoutctl grow b`)
	c.sh(`scoutctl repo rebuild a; scoutctl repo rebuild --replace all a`)
	c.refused(c.tryCtl("fence", "a", "99"), 1, "99")
	// A session keeps its login uid through a change of user, as with sudo.
	canLogIn := c.run(shCommand(`printf 4242 > /proc/self/loginuid`)).code == 0
	c.sh(`printf 4242 > /proc/self/loginuid || true; setpriv --reuid 65534 scoutctl trash restore "b/$1"`, forged)
	c.refused(c.run(shCommand(`setpriv --reuid 65534 scoutctl unhold -r a`)), 1, "needs root")

	got := c.audit("a", "--since", since)
	want := []string{
		"0 config apply done", "0 repo gc begun", "0 repo gc done", "0 grow begun", "0 grow done", "0 repo rebuild begun", "0 repo rebuild done",
		"0 fence begun", "0 fence failed", "65534 trash restore begun", "65534 trash restore done", "65534 unhold refused",
	}
	if !slices.Equal(actsOf(got), want) {
		t.Fatalf("the log has %+v", got)
	}
	host, err := os.Hostname()
	c.must(err)
	config, restore := got[0], got[9]
	if config.User != "root" || config.Host != host || !slices.Equal(config.Details, []string{"quota.user.7.max_files: (unset) -> 5"}) {
		t.Errorf("the configuration is recorded as %+v", config)
	}
	if !slices.Equal(restore.Details, []string{"/" + forged}) || got[10].Of != restore.Number || canLogIn && (restore.LoginUID == nil || *restore.LoginUID != 4242) {
		t.Errorf("the restore is recorded as %+v", got[9:])
	}
	if text := c.ctl("audit", "b"); strings.Contains(text, "\n9  2026") || !strings.Contains(text, "root (0)") {
		t.Errorf("as text, the log is\n%s", text)
	}
	asUser := ctlCommand("audit", "a")
	asUser.user = nobody
	c.refused(c.run(asUser), 1, "needs root")
}
