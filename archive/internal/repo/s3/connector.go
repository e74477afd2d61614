package s3

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/scout-archive/scout/internal/config"
)

const (
	// keysMaxAge is how long keys are used before their file is read again.
	keysMaxAge = time.Second
	// A file with no usable keys may be in the middle of being written. When
	// there are no older keys to go on with, it is read this often, so far apart.
	firstKeysTries, firstKeysPause = 10, 100 * time.Millisecond
)

// A connector gives a client that signs with the newest keys.
type connector struct {
	place     config.S3
	endpoint  *url.URL
	transport http.RoundTripper

	mu     sync.Mutex // guards the rest
	keys   keys
	client *minio.Core
	read   time.Time // when the keys were last looked for
	// unusable is why the file gave no keys then, so that the older ones are still in use.
	unusable error
}

func newConnector(place config.S3) (*connector, error) {
	endpoint, err := url.Parse(place.Endpoint)
	if err != nil {
		return nil, err
	}
	transport, err := newTransport(endpoint.Scheme == "https", place.CAFile)
	if err != nil {
		return nil, err
	}
	c := &connector{place: place, endpoint: endpoint, transport: transport}
	for tries := 1; ; tries++ {
		err := c.reload()
		if err == nil {
			return c, nil
		}
		if !c.keysCanChange() || !errors.Is(err, errNoKeys) || tries == firstKeysTries {
			return nil, err
		}
		time.Sleep(firstKeysPause)
	}
}

// keysCanChange is false for keys from the environment.
func (c *connector) keysCanChange() bool { return c.place.CredentialsFile != "" }

// reload takes up new keys. After an error the old ones stay. The caller holds the mutex.
func (c *connector) reload() error {
	c.read = time.Now()
	next, err := loadKeys(c.place.CredentialsFile)
	if err != nil || next == c.keys {
		return err
	}
	// Static keys are used because the library's other providers can run programs or ask
	// the network. Its retries are off because they cannot resume a body or bound a stall.
	client, err := minio.NewCore(c.endpoint.Host, &minio.Options{
		Creds:      credentials.NewStaticV4(next.id, next.secret, next.token),
		Secure:     c.endpoint.Scheme == "https",
		Region:     c.place.Region,
		Transport:  c.transport,
		MaxRetries: 1,
	})
	if err != nil {
		return err
	}
	c.keys, c.client = next, client
	return nil
}

// current returns a client whose keys were in the file at most maxAge ago, or
// else the last that were. It is the same client for as long as they are the same keys.
func (c *connector) current(maxAge time.Duration) *minio.Core {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keysCanChange() && time.Since(c.read) >= maxAge {
		c.unusable = c.reload()
	}
	return c.client
}

// remedy says what to do about keys that the server does not accept.
func (c *connector) remedy() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !c.keysCanChange():
		return "start again with valid keys in the environment, or use a credentials_file"
	case c.unusable != nil:
		return fmt.Sprintf("the last good keys are in use, since %v", c.unusable)
	}
	return "put valid keys in " + c.place.CredentialsFile
}
