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

// preflightLimit bounds a whole preflight, for which a person waits.
const preflightLimit = 45 * time.Second

// sample is what a preflight stores.
var sample = []byte("Scout wrote this to test the bucket. It can be deleted.\n")

// A preflight tries each kind of request that a repo makes. It works under one random
// key, outside those of the objects.
type preflight struct {
	name     string // of the repo
	bucket   *bucket
	markKey  string
	ctx      context.Context
	key      string
	warnings []string

	// undeletable means that an object could not be removed again, so none is stored.
	undeletable bool
	// stored means that the key may have to be removed.
	stored bool
}

func runPreflight(ctx context.Context, cfg config.Repo) (warnings []string, err error) {
	b, err := newBucket(cfg.S3)
	if err != nil {
		return nil, err
	}
	limited, cancel := context.WithTimeout(b.requests.withBriefRetries(ctx), preflightLimit)
	defer cancel()
	p := &preflight{
		name:    cfg.Name,
		bucket:  b,
		markKey: naming{prefix: cfg.S3.Prefix}.markKey(),
		ctx:     limited,
		key:     path.Join(cfg.S3.Prefix, "scout-probe", repo.NewID().String()),
	}
	err = p.run()
	p.cleanUp()
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		err = fmt.Errorf("%s: the server did not get through its tests in %v; check the server and the network", b.url, preflightLimit)
	}
	return p.warnings, err
}

// run learns whether things can be removed before it stores any.
func (p *preflight) run() error {
	for _, step := range []func() error{p.tryReading, p.tryListing, p.tryDeleting, p.tryUploads, p.tryObject} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (p *preflight) warn(format string, args ...any) {
	p.warnings = append(p.warnings, "repo "+p.name+": "+fmt.Sprintf(format, args...))
}

// cannot adds to an error what could not be done.
func cannot(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot %s: %w", what, err)
}

// tryReading uses the mark. It comes first because a server that hangs costs least here.
func (p *preflight) tryReading() error {
	_, _, err := p.bucket.get(p.ctx, p.markKey, 1, make([]byte, 1))
	if missing(err) {
		return nil
	}
	return cannot("read objects", err)
}

func (p *preflight) tryListing() error {
	_, err := p.bucket.page(p.ctx, p.key, "")
	return cannot("list objects", err)
}

func (p *preflight) tryDeleting() error {
	versioned, err := p.bucket.hasVersioning(p.ctx)
	if err != nil && !rejected(err) {
		return cannot("ask about versioning", err)
	}
	if versioned {
		return p.tryVersions()
	}
	// If the keys may not ask about versioning, the answer to a deletion tells.
	versioned, err = p.bucket.deleteKey(p.ctx, p.key)
	if refused(err) {
		p.undeletable = true
		p.warn("objects cannot be deleted (%s), so gc will free no space", refusalReason(deleteObject, err))
		return nil
	}
	if versioned {
		p.stored = true // a delete marker
		return p.tryVersions()
	}
	return cannot("delete objects", err)
}

// tryVersions finds out whether old versions can be deleted.
func (p *preflight) tryVersions() error {
	_, listErr := p.bucket.versionsOf(p.ctx, p.key)
	if rejected(listErr) {
		p.undeletable = true
		p.warn("the bucket keeps old versions, which cannot be listed (%s), so gc will free no space", refusalReason(listVersions, listErr))
	} else if listErr != nil {
		return cannot("list versions", listErr)
	}
	deleteErr := p.bucket.deleteVersion(p.ctx, p.key, nullVersion)
	if refused(deleteErr) {
		p.undeletable = true
		p.warn("the bucket keeps old versions, which cannot be deleted (%s), so gc will free no space", refusalReason(deleteVersion, deleteErr))
	} else if deleteErr != nil && !rejected(deleteErr) {
		return cannot("delete versions", deleteErr)
	}
	return p.tryObjectLock()
}

func (p *preflight) tryObjectLock() error {
	var mode *minio.RetentionMode
	err := p.bucket.requests.retry(p.ctx, getObjectLock, func(q request) (err error) {
		_, mode, _, _, err = q.client.GetObjectLockConfig(q.ctx, p.bucket.name)
		return settingError(err)
	})
	if err != nil && !rejected(err) {
		return cannot("ask about Object Lock", err)
	}
	if err == nil && mode != nil && mode.IsValid() {
		p.undeletable = true
		p.warn("the bucket has Object Lock with a default retention, so gc frees an object's space only after that")
	}
	return nil
}

// tryUploads also shows whether the keys may write where no object can be stored, by aborting its upload.
func (p *preflight) tryUploads() error {
	err := p.bucket.abort(p.ctx, p.key, "none")
	if refused(err) {
		p.warn("unfinished uploads cannot be removed (%s), so one that fails keeps its space; a lifecycle rule can free it", refusalReason(abortUpload, err))
		if p.undeletable {
			return nil // an upload could be neither finished nor aborted
		}
	} else if err != nil && !rejected(err) {
		return cannot("abort uploads", err)
	}
	return cannot("write objects in parts", p.upload())
}

func (p *preflight) upload() error {
	u, err := p.bucket.beginUpload(p.ctx, p.key)
	if err != nil {
		return err
	}
	defer p.bucket.abandon(p.ctx, u)
	if err := p.bucket.putPart(p.ctx, u, 1, sample); err != nil {
		return err
	}
	if err := p.tryListingUploads(); err != nil || p.undeletable {
		return err
	}
	p.stored = true
	return p.bucket.complete(p.ctx, u, func() error {
		_, err := p.readBack(0)
		return err
	})
}

// tryListingUploads looks for the preflight's upload by its folder, as gc would. MinIO finds one only by its whole key.
func (p *preflight) tryListingUploads() error {
	for u, err := range p.bucket.uploads(p.ctx, path.Dir(p.key)+"/") {
		if refused(err) {
			p.warn("%s", uploadsNotListed(err))
			return nil
		}
		if err != nil || u.Key == p.key {
			return err
		}
	}
	p.warn("the server's list of uploads omits unfinished ones, so gc cannot remove those that a crash leaves; see that the server expires them")
	return nil
}

func (p *preflight) tryObject() error {
	if p.undeletable {
		p.warn("whole objects and conditional writes were not tried, as a test object could not have been deleted")
		return nil
	}
	p.stored = true
	if err := p.bucket.putWhole(p.ctx, p.key, sample, condition{}); err != nil {
		return cannot("write objects", err)
	}
	etag, err := p.readBack(len(sample) / 2)
	if err != nil {
		return cannot("read a range of an object", err)
	}
	page, err := p.bucket.page(p.ctx, p.key, "")
	if err != nil {
		return cannot("list objects", err)
	}
	if !slices.ContainsFunc(page, func(info minio.ObjectInfo) bool { return info.Key == p.key }) {
		p.warn("the server's listing lacked an object that had just been written, so recover may miss the newest objects, and two at once may both succeed")
	}
	return p.tryConditions(etag)
}

func (p *preflight) readBack(offset int) (etag string, err error) {
	got, about, err := p.bucket.get(p.ctx, p.key, int64(offset), make([]byte, len(sample)))
	if err == nil && !bytes.Equal(got, sample[offset:]) {
		err = errors.New("the server sent other bytes than it was given")
	}
	return about.ETag, err
}

// tryConditions looks for a form of If-Match that passes with the right etag, and fails with another.
func (p *preflight) tryConditions(etag string) error {
	for _, right := range conditionsOn(etag) {
		wrong := right
		wrong.etag = repo.NewID().String()
		rightErr := p.bucket.putWhole(p.ctx, p.key, sample, right)
		wrongErr := p.bucket.putWhole(p.ctx, p.key, sample, wrong)
		for _, err := range []error{rightErr, wrongErr} {
			if err != nil && !rejected(err) {
				return cannot("write objects", err)
			}
		}
		if rightErr == nil && wrongErr != nil {
			return nil
		}
	}
	p.warn("the server has no working conditional writes in this bucket; volumes rely on its listings instead, to keep from both owning the repo")
	return nil
}

func (p *preflight) cleanUp() {
	if !p.stored {
		return
	}
	ctx, cancel := p.bucket.requests.cleanUpContext(p.ctx)
	defer cancel()
	if err := p.bucket.remove(ctx, p.key); err != nil {
		p.warn("the test object %s could not be deleted, and gc may fail in the same way: %v", p.key, err)
	}
}
