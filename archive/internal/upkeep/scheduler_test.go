package upkeep

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestWhenAJobIsDue(t *testing.T) {
	const day = 24 * time.Hour
	ago := func(d time.Duration) time.Time { return time.Now().Add(-d) }
	ran := func(job format.UpkeepJob, when time.Time, problem string) (u format.Upkeep) {
		u.Since, u.Runs[job] = ago(100*day), format.UpkeepRun{Ended: when, Problem: problem}
		return u
	}
	periods := config.Upkeep{GCEvery: day, RepackEvery: config.Never, ScrubEvery: 30 * day, RebuildEvery: time.Minute}
	for name, c := range map[string]struct {
		job  format.UpkeepJob
		u    format.Upkeep
		want bool
	}{
		"a new repo":              {format.JobGC, format.Upkeep{Since: ago(time.Hour)}, false},
		"a day later":             {format.JobGC, format.Upkeep{Since: ago(day)}, true},
		"just run":                {format.JobGC, ran(format.JobGC, ago(time.Hour), ""), false},
		"just failed":             {format.JobGC, ran(format.JobGC, ago(time.Hour), "full"), true},
		"run by a clock ahead":    {format.JobGC, ran(format.JobGC, ago(-365*day), ""), true},
		"turned off":              {format.JobRepack, ran(format.JobRepack, ago(99*day), "full"), false},
		"scrubbed by hand":        {format.JobScrub, format.Upkeep{Since: ago(100 * day), Scrubbed: format.Pass{Began: ago(day)}}, false},
		"a pass that took weeks":  {format.JobScrub, format.Upkeep{Since: ago(100 * day), Scrubbed: format.Pass{Began: ago(31 * day), Ended: ago(day)}}, true},
		"no damage":               {format.JobRebuild, format.Upkeep{Since: ago(day)}, false},
		"damage":                  {format.JobRebuild, format.Upkeep{Since: ago(day), Marked: true}, true},
		"damage that was left":    {format.JobRebuild, ran(format.JobRebuild, ago(time.Hour), "2 objects"), true},
		"a disk yet to be filled": {format.JobRebuild, format.Upkeep{Since: ago(day), Rebuild: format.Pass{Began: ago(day)}}, true},
	} {
		if got := isDue(c.job, &periods, &c.u); got != c.want {
			t.Errorf("%s: %s is due: %v", name, c.job, got)
		}
	}
}
