package recovery

import (
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/volume/format"
)

// restoreRetention gives the volume its clock, and then the files their retention and holds. That
// follows build, as it counts each file in the directories above it, which must all be there.
//
// The clock goes on from where the backup has it, whatever the date is here. It also has
// the [trash] keep that was in force, so a shorter one in the new configuration must wait.
func (r *recovery) restoreRetention() error {
	if !r.backup.Clock.Started() {
		return nil
	}
	if err := retention.ImportClock(r.ctx, r.inodes, r.backup.Clock); err != nil {
		return err
	}
	control := retention.NewControl(r.inodes)
	for ino := range r.scratch.inos(records) {
		record, err := r.scratch.record(ino)
		if err == nil && record.Type() == format.Regular && record.Retention != (format.Retention{}) {
			err = control.Import(r.ctx, ino, record.Retention)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
