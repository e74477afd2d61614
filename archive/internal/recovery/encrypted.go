package recovery

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An encrypted repo may hold plain objects from before it had a key. Anyone who can write to its
// disks can make such an object too, and there is no catalogue here to say which is which. So the
// recovery prefers what a key has authenticated, and never uses the rest without saying so.

// checkKeys refuses a volume that cannot have encrypted repos, and a key file that cannot serve.
func (r *recovery) checkKeys() error {
	for _, cfg := range r.config.Repos {
		if !cfg.IsEncrypted() {
			continue
		}
		if err := r.inodes.Features().Require(format.FeatureEncryption); err != nil {
			return fmt.Errorf("repo %s has a key_file, but %w, and then recover again", cfg.Name, err)
		}
		// A file that cannot be read is left for the first object to refuse, which can name the key that it needs.
		warnings, err := r.keysOf(cfg).Preflight(r.ctx, config.Repo{}, nil)
		if err != nil && !encryption.IsKeyError(err) {
			return err
		}
		r.keyWarnings = append(r.keyWarnings, warnings...)
	}
	return nil
}

func (r *recovery) keysOf(cfg config.Repo) *encryption.Keys {
	return encryption.NewKeys(cfg, r.catalog.Objects)
}

// requireKeys follows the reading of the objects. It refuses an unreadable key file that none of them has needed.
func (r *recovery) requireKeys() error {
	for _, cfg := range r.config.Repos {
		if err := r.keysOf(cfg).Check(r.ctx); err != nil {
			return err
		}
	}
	return nil
}

// isUnauthenticated reports whether an object is a plain one in an encrypted repo.
func (r *recovery) isUnauthenticated(obj *format.Object) bool {
	cfg, _ := r.config.Repo(obj.Repo)
	return cfg.IsEncrypted() && !obj.IsEncrypted()
}

// onlyEncrypted returns the repos of which an authenticated backup says that they hold no plain file data.
func (r *recovery) onlyEncrypted() map[string]bool {
	repos := map[string]bool{}
	for _, l := range r.chains {
		if l.IsEncrypted() && l.OnlyEncrypted == l.Repo {
			repos[l.Repo] = true
		}
	}
	return repos
}

// vetPlainObjects follows a listing. It leaves out the plain file data in a repo that is
// known to have none, and tells of that in the other encrypted repos.
func (r *recovery) vetPlainObjects() error {
	if !slices.ContainsFunc(r.config.Repos, config.Repo.IsEncrypted) {
		return nil
	}
	onlyEncrypted, believed := r.onlyEncrypted(), map[string]int{}
	var planted []format.Object
	err := r.scratch.bucket(objects).ForEach(func(key, row []byte) error {
		id := format.ObjectID(key)
		obj, err := format.ParseObject(id.Key(), row[1:])
		switch {
		case err != nil || !r.isListed(id) || !obj.Counted() || !r.isUnauthenticated(&obj):
		case onlyEncrypted[obj.Repo]:
			obj.Placement = bytes.Clone(obj.Placement)
			planted = append(planted, obj)
		default:
			believed[obj.Repo]++
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, obj := range planted {
		r.objectErrors = append(r.objectErrors,
			fmt.Errorf("repo %s: object %s is left out: it is not encrypted, as all the volume's objects there were; someone else may have written it", obj.Repo, obj.ID))
		// It keeps its row, as if no listing had seen it. Otherwise an encrypted object with
		// the same id could take its place in the next listing, and would get its entries.
		if err := r.scratch.put(objects, obj.ID[:], append([]byte{0}, obj.Encode()...)); err != nil {
			return err
		}
	}
	for _, name := range r.config.RepoNames() {
		if believed[name] > 0 {
			r.Notes = append(r.Notes, fmt.Sprintf("repo %s: objects that are not encrypted (%d) are taken to be from before it had a key; "+
				"whoever can write to the repo could have made or changed them", name, believed[name]))
		}
	}
	return nil
}

// wholeCopyIn is wholeCopy, from encrypted objects alone if those have one.
func (r *recovery) wholeCopyIn(all []object.Entry, cfg config.Repo) []object.Entry {
	if cfg.IsEncrypted() {
		encrypted := slices.DeleteFunc(slices.Clone(all), func(e object.Entry) bool {
			id := e.Part.Object
			obj, err := format.ParseObject(id.Key(), r.scratch.get(objects, id[:])[1:])
			return err != nil || !obj.IsEncrypted()
		})
		if whole := wholeCopy(encrypted, cfg.Name); whole != nil {
			return whole
		}
	}
	return wholeCopy(all, cfg.Name)
}

// authenticatedFirst returns some backups with the plain ones of encrypted repos last.
func (r *recovery) authenticatedFirst(tips []*link) []*link {
	var first, last []*link
	for _, l := range tips {
		if r.isUnauthenticated(&l.Object.Object) {
			last = append(last, l)
		} else {
			first = append(first, l)
		}
	}
	return append(first, last...)
}

// reportChoice tells why the chosen backup is not the newest, if so, and whether it is to be doubted.
func (r *recovery) reportChoice(chosen, newest *link) {
	when := timeOf(newest.Horizon).Format(time.DateTime)
	switch {
	case chosen.Horizon == newest.Horizon:
	case r.isUnauthenticated(&newest.Object.Object) && !r.isUnauthenticated(&chosen.Object.Object):
		r.backupErrors = append(r.backupErrors,
			fmt.Errorf("repo %s: the namespace of %s is not encrypted, so someone else may have written it, and an older one is used", newest.Repo, when))
	default:
		r.backupErrors = append(r.backupErrors, fmt.Errorf("the namespace of %s cannot be read, so an older one is used", when))
	}
}

// adoptKeys gives the new volume its record of each encrypted repo's keys, and tells of what remains in doubt.
func (r *recovery) adoptKeys() error {
	r.Notes = append(r.Notes, r.keyWarnings...)
	if r.plainBackupIn != "" {
		r.Notes = append(r.Notes, fmt.Sprintf("repo %s: the namespace that was used is not encrypted, and is taken to be from before the repo had a key; "+
			"whoever can write to the repo could have made or changed it", r.plainBackupIn))
	}
	for name := range r.onlyEncrypted() {
		if err := r.catalog.Objects.EditRepoKeys(r.ctx, name, func(keys *format.RepoKeys) { keys.OnlyEncrypted = true }); err != nil {
			return err
		}
	}
	for _, cfg := range r.config.Repos {
		if err := r.keysOf(cfg).Reset(r.ctx); err != nil {
			return err
		}
	}
	return nil
}
