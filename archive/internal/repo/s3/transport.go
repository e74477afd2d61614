package s3

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

// transport does for each request what the library has no option for.
type transport struct{ next http.RoundTripper }

func newTransport(secure bool, caFile string) (http.RoundTripper, error) {
	next, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	next.ResponseHeaderTimeout = 0 // each kind of request has a limit of its own
	if secure && caFile != "" {
		next.TLSClientConfig.RootCAs, err = loadAuthorities(caFile)
		if err != nil {
			return nil, fmt.Errorf("ca_file %s: %w", caFile, err)
		}
	}
	return transport{next}, nil
}

func loadAuthorities(file string) (*x509.CertPool, error) {
	raw, err := readSmallFile(file)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(raw) {
		return nil, errors.New("it holds no certificate; give the authority's certificate in PEM form")
	}
	return pool, nil
}

// An exchange is what one try of a request shares with the transport, through its context.
type exchange struct {
	// progress is called whenever bytes move.
	progress func()
	// bareIfMatch, if set, is sent as If-Match. The library would quote it.
	bareIfMatch string

	retryAfter atomic.Int64 // a time.Duration, from the answer
	// versioned is set by an answer that only a bucket with versions gives.
	versioned atomic.Bool
}

type exchangeKey struct{}

func withExchange(ctx context.Context, x *exchange) context.Context {
	return context.WithValue(ctx, exchangeKey{}, x)
}

// watch counts each read of a body as progress.
func (x *exchange) watch(body io.Reader) io.Reader { return watched{body, x.progress} }

type watched struct {
	body     io.Reader
	progress func()
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.body.Read(p)
	w.progress()
	return n, err
}

type readCloser struct {
	io.Reader
	io.Closer
}

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	x, ok := req.Context().Value(exchangeKey{}).(*exchange)
	if !ok {
		return t.next.RoundTrip(req)
	}
	if x.bareIfMatch != "" && req.Method == http.MethodPut {
		req = req.Clone(req.Context())
		req.Header.Set("If-Match", x.bareIfMatch)
	}
	resp, err := t.next.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	x.progress()
	x.retryAfter.Store(int64(parseRetryAfter(resp.Header.Get("Retry-After"), time.Now())))
	x.versioned.Store(resp.Header.Get("X-Amz-Delete-Marker") == "true" || isVersion(resp.Header.Get("X-Amz-Version-Id")))
	// This is how the white space of a slow CompleteMultipartUpload counts as progress.
	resp.Body = readCloser{x.watch(resp.Body), resp.Body}
	if resp.StatusCode == http.StatusOK && asksForListing(req) {
		if err := requireListing(resp); err != nil {
			return nil, errors.Join(err, resp.Body.Close())
		}
	}
	return resp, nil
}

// maxRetryAfter keeps a wild header from overflowing a Duration.
const maxRetryAfter = 24 * time.Hour

// parseRetryAfter reads seconds or a date. Anything else is 0.
func parseRetryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if date, err := http.ParseTime(header); err == nil {
		return min(max(date.Sub(now), 0), maxRetryAfter)
	}
	return 0
}

func asksForListing(req *http.Request) bool {
	query := req.URL.Query()
	return req.Method == http.MethodGet && (query.Has("list-type") || query.Has("versions") || query.Has("uploads"))
}

// requireListing checks the name of an answer's first element. The library
// takes any well-formed document, such as a proxy's error page, for an empty listing.
func requireListing(resp *http.Response) error {
	var seen bytes.Buffer
	decoder := xml.NewDecoder(io.TeeReader(io.LimitReader(resp.Body, 64<<10), &seen))
	for {
		token, err := decoder.Token()
		if err != nil {
			return fmt.Errorf("the answer is not a listing: %w", err)
		}
		root, ok := token.(xml.StartElement)
		if !ok {
			continue
		}
		if !strings.HasPrefix(root.Name.Local, "List") {
			return fmt.Errorf("the answer is not a listing, but <%.40s>", root.Name.Local)
		}
		resp.Body = readCloser{io.MultiReader(&seen, resp.Body), resp.Body}
		return nil
	}
}
