package s3

import (
	"crypto/tls"
	"encoding/xml"
	"errors"
	"net/http"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// A cause is the kind of a failure, which decides whether the request is repeated.
type cause int

const (
	// definitive is an answer that the same request would get again. It is also that of a success.
	definitive cause = iota
	// busy is a server that says that it is overloaded, or has failed within.
	busy
	// noAnswer is a request that got no answer, part of one, or one that is not S3's.
	noAnswer
	// staleKeys is a server that does not accept the keys, which may be about to be replaced.
	staleKeys
)

// errNoRanges is a server that answers a request for a range with other bytes.
var errNoRanges = errors.New("the server did not send the range that was asked for")

// responseOf gives the server's part of an error, which is zero if it did not answer.
func responseOf(err error) minio.ErrorResponse {
	response, _ := errors.AsType[minio.ErrorResponse](err)
	return response
}

func causeOf(err error) cause {
	if err == nil || untrusted(err) || errors.Is(err, errNoRanges) || errors.Is(err, http.ErrSchemeMismatch) {
		return definitive
	}
	// The code comes first, since CompleteMultipartUpload sends its errors under status 200.
	a := responseOf(err)
	switch a.Code {
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "InvalidTokenId", "TokenRefreshRequired":
		return staleKeys
	case "SlowDown", "InternalError", "ServiceUnavailable", "RequestTimeout", "BadDigest", "IncompleteBody", "OperationAborted", "ConditionalRequestConflict":
		return busy
	case "AccessDenied", "NoSuchUpload", "InvalidPart", "InvalidPartOrder", "EntityTooSmall", "EntityTooLarge", "QuotaExceeded":
		return definitive
	}
	switch status := a.StatusCode; {
	case status < http.StatusMultipleChoices, status == http.StatusNotFound && !fromS3(a):
		return noAnswer
	case status == http.StatusNotImplemented, status == http.StatusInsufficientStorage:
		return definitive
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return busy
	}
	return definitive
}

// fromS3 reports whether an answer had S3's error document. The library makes
// up NoSuchKey for any other 404, such as that of a proxy which has lost its server.
func fromS3(a minio.ErrorResponse) bool { return a.XMLName.Local == "Error" }

// missing reports whether the server itself has said that there is no such key.
func missing(err error) bool {
	a := responseOf(err)
	return a.Code == minio.NoSuchKey && fromS3(a)
}

// denied reports whether a permission is lacking, or Object Lock forbids a deletion.
func denied(err error) bool { return responseOf(err).Code == minio.AccessDenied }

func unsupported(err error) bool {
	a := responseOf(err)
	return a.StatusCode == http.StatusNotImplemented || a.StatusCode == http.StatusMethodNotAllowed || a.Code == minio.NotImplemented
}

// refused reports whether the server will not do this kind of request, or not for these keys.
func refused(err error) bool { return denied(err) || unsupported(err) }

// rejected reports whether the server has answered a request, and would fail it again.
func rejected(err error) bool { return responseOf(err).Code != "" && causeOf(err) == definitive }

// settingError interprets the error of a request for one of a bucket's settings.
// Some servers that do not know the setting answer with a listing of the bucket.
func settingError(err error) error {
	if _, otherDocument := errors.AsType[xml.UnmarshalError](err); otherDocument {
		return minio.ErrorResponse{StatusCode: http.StatusNotImplemented, Code: minio.NotImplemented, Message: err.Error()}
	}
	return err
}

func untrusted(err error) bool {
	_, ok := errors.AsType[*tls.CertificateVerificationError](err)
	return ok
}

// isObjectFault reports whether a read was answered, and the object was absent or wrong.
func isObjectFault(err error) bool { return missing(err) || errors.Is(err, repo.ErrCorrupt) }
