package backup

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/catalog"
	records "github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxCause bounds the message that is kept for people to read.
const maxCause = 1024

// noteOutcome keeps a failure in the volume, where any agent can tell of it. It writes only if the cause has changed.
func (w Writer) noteOutcome(ctx context.Context, name string, failure error) error {
	cause := ""
	if failure != nil {
		cause = strings.ToValidUTF8(failure.Error()[:min(len(failure.Error()), maxCause)], "?")
	}
	if u, err := w.catalog.Objects.Upkeep(ctx, name); err != nil || u.Cause == cause || ctx.Err() != nil {
		return err
	}
	return w.catalog.Objects.EditUpkeep(ctx, name, func(u *format.Upkeep) {
		u.Cause = cause
		if cause == "" {
			u.Failing = time.Time{}
		} else if u.Failing.IsZero() {
			u.Failing = time.Now()
		}
	})
}

// A Status is how much of the backup a repo has.
type Status struct {
	// Stored is when its chain last caught up, and Current is set if nothing has changed since.
	Stored  time.Time
	Current bool
	// Broken is set if the chain cannot be read.
	Broken bool
}

// StatusOf reads no object.
func StatusOf(ctx context.Context, c *catalog.Catalog, name string) (Status, error) {
	backups, _, err := c.Objects.MetadataBackups(ctx)
	chain := backups[name].Current
	if err != nil || chain.Broken || chain.Stored.IsZero() {
		return Status{Broken: chain.Broken}, err
	}
	page, err := c.Backup.Records(ctx, records.ProgressOf(&chain), 1)
	if errors.Is(err, changes.ErrCursorExpired) || errors.Is(err, format.ErrMalformed) {
		return Status{Stored: chain.Stored}, nil
	}
	if err != nil || page.Horizon == 0 || chain.Behind {
		return Status{Stored: chain.Stored}, err
	}
	log, err := c.Audit.Rows(ctx, chain.AuditLast)
	return Status{Stored: chain.Stored, Current: len(log.Rows) == 0}, err
}
