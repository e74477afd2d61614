package policy

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestTheDelayRunsFromTheLastChange(t *testing.T) {
	cfg, err := config.Parse([]byte("[repo.a]\ntype = \"erasure\"\npath = \"/a/{block}\"\ndata = 2\nparity = 1\n[[rule]]\narchive_after = \"80s\"\n"))
	if err != nil {
		t.Fatal(err)
	}
	at := func(seconds int64) time.Time { return time.Unix(seconds, 0) }
	for name, c := range map[string]struct {
		changed time.Time
		task    format.Task
		due     time.Time
	}{
		"rounded up to an eighth of the delay": {changed: at(903), due: at(990)},
		"a date in the future counts from now": {changed: at(5000), due: at(1090)},
		"or from when it was first seen":       {at(5000), format.Task{Version: 2, Since: at(950)}, at(1040)},
		"unless the file has changed again":    {at(995), format.Task{Version: 1, Since: at(950)}, at(1080)},
	} {
		file := backlog.InodeInfo{Task: c.task, Changed: c.changed, Rule: &cfg.Rules[0], Attr: inode.Attr{DataVersion: 2}}
		if v := file.Requirement(at(1000)); v.Satisfied || !v.Due.Equal(c.due) {
			t.Errorf("%s: due at %d, want %d", name, v.Due.Unix(), c.due.Unix())
		}
	}
}
