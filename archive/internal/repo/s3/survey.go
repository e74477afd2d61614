package s3

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// surveyLimit bounds a whole survey, for which a person waits.
const surveyLimit = 45 * time.Second

// sample is what a survey stores.
var sample = []byte("Scout wrote this to test the bucket. It can be deleted.\n")

// Survey tries what the repo will ask of its server. See backend.Survey.
func Survey(ctx context.Context, cfg config.Repo, previous *config.Repo) (warnings []string, err error) {
	r, err := newRepo(cfg, repo.Identity{ReadOnly: true})
	if err == nil {
		warnings, err = r.survey(ctx)
	}
	if err != nil && ctx.Err() == nil && unchanged(cfg, previous) {
		return append(warnings, fmt.Sprintf("%v; the repo is unchanged, so that does not stop the configuration", err)), nil
	}
	return warnings, err
}

// unchanged reports whether the stored configuration already has this place, with these files.
func unchanged(cfg config.Repo, previous *config.Repo) bool {
	return previous != nil && previous.S3 == cfg.S3
}

// A survey works under one random key, outside those of the objects.
type survey struct {
	*Repo
	ctx      context.Context
	key      string
	warnings []string

	// lasting means that an object could not be removed again, so none is stored.
	lasting bool
	// stored means that the key may have to be removed.
	stored bool
}

func (r *Repo) survey(ctx context.Context) ([]string, error) {
	limited, cancel := context.WithTimeout(r.briefly(ctx), surveyLimit)
	defer cancel()
	s := &survey{Repo: r, ctx: limited, key: path.Join(r.place.Prefix, "scout-probe", repo.NewID().String())}
	err := s.run()
	s.cleanUp()
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		err = fmt.Errorf("%s: the server did not get through its tests in %v; check the server and the network", r.where(), surveyLimit)
	}
	return s.warnings, r.wrap(err)
}

// run learns whether things can be removed before it stores any.
func (s *survey) run() error {
	for _, step := range []func() error{s.tryReading, s.tryListing, s.tryDeleting, s.tryUploads, s.tryObject} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *survey) warn(format string, args ...any) {
	s.warnings = append(s.warnings, "repo "+s.name+": "+fmt.Sprintf(format, args...))
}

// cannot adds to an error what could not be done.
func cannot(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot %s: %w", what, err)
}

// tryReading uses the mark. It comes first because a server that hangs costs least here.
func (s *survey) tryReading() error {
	_, _, err := s.get(s.ctx, s.markKey(), 1, make([]byte, 1))
	if missing(err) {
		return nil
	}
	return cannot("read objects", err)
}

func (s *survey) tryListing() error {
	_, err := s.page(s.ctx, s.key, "")
	return cannot("list objects", err)
}

func (s *survey) tryDeleting() error {
	versioned, err := s.hasVersioning(s.ctx)
	if err != nil && !rejected(err) {
		return cannot("ask about versioning", err)
	}
	if versioned {
		return s.tryVersions()
	}
	// If the keys may not ask about versioning, the answer to a deletion tells.
	versioned, err = s.deleteKey(s.ctx, s.key)
	if refused(err) {
		s.lasting = true
		s.warn("objects cannot be deleted (%s), so gc will free no space", lacking(deleteObject, err))
		return nil
	}
	if versioned {
		s.stored = true // a delete marker
		return s.tryVersions()
	}
	return cannot("delete objects", err)
}

// tryVersions finds out whether old versions can be deleted.
func (s *survey) tryVersions() error {
	_, listErr := s.versionsOf(s.ctx, s.key)
	if rejected(listErr) {
		s.lasting = true
		s.warn("the bucket keeps old versions, which cannot be listed (%s), so gc will free no space", lacking(listVersions, listErr))
	} else if listErr != nil {
		return cannot("list versions", listErr)
	}
	deleteErr := s.deleteVersion(s.ctx, s.key, nullVersion)
	if refused(deleteErr) {
		s.lasting = true
		s.warn("the bucket keeps old versions, which cannot be deleted (%s), so gc will free no space", lacking(deleteVersion, deleteErr))
	} else if deleteErr != nil && !rejected(deleteErr) {
		return cannot("delete versions", deleteErr)
	}
	return s.tryObjectLock()
}

func (s *survey) tryObjectLock() error {
	var mode *minio.RetentionMode
	err := s.retry(s.ctx, getObjectLock, func(q request) (err error) {
		_, mode, _, _, err = q.client.GetObjectLockConfig(q.ctx, s.place.Bucket)
		return ofSetting(err)
	})
	if err != nil && !rejected(err) {
		return cannot("ask about Object Lock", err)
	}
	if err == nil && mode != nil && mode.IsValid() {
		s.lasting = true
		s.warn("the bucket has Object Lock with a default retention, so gc frees an object's space only after that")
	}
	return nil
}

// tryUploads also shows whether the keys may write where no object can be stored, by aborting its upload.
func (s *survey) tryUploads() error {
	err := s.abort(s.ctx, s.key, "none")
	if refused(err) {
		s.warn("unfinished uploads cannot be removed (%s), so one that fails keeps its space; a lifecycle rule can free it", lacking(abortUpload, err))
		if s.lasting {
			return nil // an upload could be neither finished nor aborted
		}
	} else if err != nil && !rejected(err) {
		return cannot("abort uploads", err)
	}
	return cannot("write objects in parts", s.upload())
}

func (s *survey) upload() error {
	u, err := s.beginUpload(s.ctx, s.key)
	if err != nil {
		return err
	}
	defer s.abandon(s.ctx, u)
	if err := s.putPart(s.ctx, u, 1, sample); err != nil {
		return err
	}
	if err := s.tryListingUploads(); err != nil || s.lasting {
		return err
	}
	s.stored = true
	return s.complete(s.ctx, u, func() error {
		_, err := s.readBack(0)
		return err
	})
}

// tryListingUploads looks for the survey's upload by its folder, as gc would. MinIO finds one only by its whole key.
func (s *survey) tryListingUploads() error {
	for u, err := range s.uploads(s.ctx, path.Dir(s.key)+"/") {
		if refused(err) {
			s.warn("%s", uploadsUnseen(err))
			return nil
		}
		if err != nil || u.Key == s.key {
			return err
		}
	}
	s.warn("the server's list of uploads omits unfinished ones, so gc cannot remove those that a crash leaves; see that the server expires them")
	return nil
}

func (s *survey) tryObject() error {
	if s.lasting {
		s.warn("whole objects and conditional writes were not tried, as a test object could not have been deleted")
		return nil
	}
	s.stored = true
	if err := s.putWhole(s.ctx, s.key, sample, condition{}); err != nil {
		return cannot("write objects", err)
	}
	etag, err := s.readBack(len(sample) / 2)
	if err != nil {
		return cannot("read a range of an object", err)
	}
	page, err := s.page(s.ctx, s.key, "")
	if err != nil {
		return cannot("list objects", err)
	}
	if !slices.ContainsFunc(page, func(info minio.ObjectInfo) bool { return info.Key == s.key }) {
		s.warn("the server's listing lacked an object that had just been written, so recover may miss the newest objects, and two at once may both succeed")
	}
	return s.tryConditions(etag)
}

func (s *survey) readBack(offset int) (etag string, err error) {
	got, about, err := s.get(s.ctx, s.key, int64(offset), make([]byte, len(sample)))
	if err == nil && !bytes.Equal(got, sample[offset:]) {
		err = errors.New("the server sent other bytes than it was given")
	}
	return about.ETag, err
}

// tryConditions looks for a form of If-Match that passes with the right etag, and fails with another.
func (s *survey) tryConditions(etag string) error {
	for _, right := range conditionsOn(etag) {
		wrong := right
		wrong.etag = repo.NewID().String()
		rightErr := s.putWhole(s.ctx, s.key, sample, right)
		wrongErr := s.putWhole(s.ctx, s.key, sample, wrong)
		for _, err := range []error{rightErr, wrongErr} {
			if err != nil && !rejected(err) {
				return cannot("write objects", err)
			}
		}
		if rightErr == nil && wrongErr != nil {
			return nil
		}
	}
	s.warn("the server has no working conditional writes in this bucket; volumes rely on its listings instead, to keep from both owning the repo")
	return nil
}

func (s *survey) cleanUp() {
	if !s.stored {
		return
	}
	ctx, cancel := s.cleanUpContext(s.ctx)
	defer cancel()
	if err := s.remove(ctx, s.key); err != nil {
		s.warn("the test object %s could not be deleted, and gc may fail in the same way: %v", s.key, err)
	}
}
