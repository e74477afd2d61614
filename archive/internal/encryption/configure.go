package encryption

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Preflight refuses a key file that a configuration must not be stored with. Previous is the repo in the
// stored configuration, or the zero Repo, and mounts is where the volume is mounted on any host.
//
// An unchanged file that cannot be read here is only warned of, since this may not be an agent's host.
func (k *Keys) Preflight(ctx context.Context, previous config.Repo, mounts []string) (warnings []string, err error) {
	cfg := &k.config
	if !cfg.IsEncrypted() {
		return nil, nil
	}
	r, record, err := k.readWithRecord(ctx)
	if err != nil {
		return nil, err
	}
	if err := checkPlace(cfg.KeyFile, mounts); err != nil {
		return nil, fmt.Errorf("repo %s: key_file %s: %w", cfg.Name, cfg.KeyFile, err)
	}
	if r.failure != nil && cfg.KeyFile == previous.KeyFile && slices.Equal(cfg.LostKeys, previous.LostKeys) {
		return []string{fmt.Sprintf("%v; the setting is unchanged, so that does not stop the configuration", r.checkWriting(&record))}, nil
	}
	if r.failure != nil {
		return nil, r.checkWriting(&record)
	}
	if err := r.checkReading(&record); err != nil {
		return nil, fmt.Errorf("%w, or if that key is gone for good, list it in lost_keys", err)
	}
	for _, key := range r.Ring {
		if slices.Contains(cfg.LostKeys, key.String()) {
			return nil, fmt.Errorf("repo %s: key %s is in lost_keys, but key_file %s has it; take it off the list", cfg.Name, key, cfg.KeyFile)
		}
	}
	if keyfile.IsExposed(cfg.KeyFile) {
		warnings = append(warnings, fmt.Sprintf("repo %s: every user may read key_file %s; give it mode 600", cfg.Name, cfg.KeyFile))
	}
	return warnings, nil
}

func checkPlace(file string, mounts []string) error {
	for _, mount := range mounts {
		if strings.HasPrefix(path.Clean(file), mount+"/") {
			return fmt.Errorf("it lies under the mount point %s, and so would be lost with the volume; keep it elsewhere", mount)
		}
	}
	return keyfile.CheckPlace(file)
}

// Reset makes the file's newest key the current one, and forgets the keys that have no objects. It
// follows a person's choice of the file, and so needs no earlier key. Without a file to read it does nothing.
func (k *Keys) Reset(ctx context.Context) error {
	r, err := k.read(ctx)
	if err != nil || len(r.Ring) == 0 {
		return err
	}
	return k.catalog.EditRepoKeys(ctx, k.config.Name, func(record *format.RepoKeys) {
		// An agent may have brought a newer key since Preflight, and written objects under it.
		if r.checkReading(record) == nil {
			record.Keys = slices.DeleteFunc(record.Keys, func(use format.KeyUse) bool { return use.Objects == 0 })
			record.SetCurrent(r.Newest().ID)
		}
	})
}
