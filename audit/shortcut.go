package audit

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"net/url"
	"regexp"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/rvctl/rvctl/verify"
)

// A shortcut tells that an entry is a stranger's without parsing its JSON and its
// certificate, which would take most of a scan's time.
//
// It only ever says "certainly not". Whatever is spelled in an unusual way goes to
// the parsers that verification uses, so no encoding can hide a watched signer.
type shortcut struct {
	// keyParts holds, for each key, bytes that every unshifted encoding of it contains.
	keyParts        [][]byte
	subjectPatterns []*regexp.Regexp
}

func (s *shortcut) watch(keys []crypto.PublicKey, identities []verify.IdentityRule) error {
	for _, key := range keys {
		der, err := x509.MarshalPKIXPublicKey(key)
		if err != nil {
			return err
		}
		// These lie within an Ed25519 key, the x of a curve point, and an RSA modulus.
		bits, _ := keyBits(der)
		s.keyParts = append(s.keyParts, bits[12:28])
	}
	for _, identity := range identities {
		pattern, err := regexp.Compile(`\A(?:` + cmp.Or(identity.SubjectRegexp, regexp.QuoteMeta(identity.Subject)) + `)\z`)
		if err != nil {
			return err
		}
		s.subjectPatterns = append(s.subjectPatterns, pattern)
	}
	return nil
}

// rulesOut relies on this: in an entry of Rekor v2 that has no escapes, each key
// and certificate is the string after the name "rawBytes".
func (s *shortcut) rulesOut(body []byte) bool {
	kind, ok := bytes.CutPrefix(body, []byte(`{"apiVersion":"0.0.2","kind":`))
	ofRekorV2 := ok && (bytes.HasPrefix(kind, []byte(`"hashedrekord"`)) || bytes.HasPrefix(kind, []byte(`"dsse"`)))
	if !ofRekorV2 || bytes.IndexByte(body, '\\') >= 0 {
		return false
	}
	for {
		_, rest, found := bytes.Cut(body, []byte(`Bytes"`)) // the capital is rarer than a quote, and so found sooner
		if !found {
			return true
		}
		rest, plain := bytes.CutPrefix(rest, []byte(`:"`))
		var text []byte
		text, body, _ = bytes.Cut(rest, []byte(`"`))
		der, err := base64.StdEncoding.AppendDecode(nil, text)
		if !plain || err != nil || !s.otherKey(der) && !s.otherCertificate(der) {
			return false
		}
	}
}

// keyBits returns the key in a SubjectPublicKeyInfo, if it fills whole bytes.
func keyBits(der cryptobyte.String) (bits []byte, ok bool) {
	var info cryptobyte.String
	ok = der.ReadASN1(&info, asn1.SEQUENCE) && info.SkipASN1(asn1.SEQUENCE) && info.ReadASN1BitStringAsBytes(&bits)
	return bits, ok
}

func (s *shortcut) otherKey(der []byte) bool {
	bits, ok := keyBits(der)
	return ok && !slices.ContainsFunc(s.keyParts, func(part []byte) bool { return bytes.Contains(bits, part) })
}

// otherCertificate walks RFC 5280's TBSCertificate to the key and the extensions.
func (s *shortcut) otherCertificate(der cryptobyte.String) bool {
	var certificate, tbs, key, wrapped, extensions cryptobyte.String
	if !der.ReadASN1(&certificate, asn1.SEQUENCE) || !certificate.ReadASN1(&tbs, asn1.SEQUENCE) ||
		!tbs.SkipASN1(asn1.Tag(0).Constructed().ContextSpecific()) || !tbs.SkipASN1(asn1.INTEGER) {
		return false
	}
	for range 5 { // the signature algorithm, issuer, validity and subject come first
		if !tbs.ReadASN1Element(&key, asn1.SEQUENCE) {
			return false
		}
	}
	if !s.otherKey(key) || !tbs.ReadASN1(&wrapped, asn1.Tag(3).Constructed().ContextSpecific()) || !wrapped.ReadASN1(&extensions, asn1.SEQUENCE) {
		return false
	}
	for len(s.subjectPatterns) > 0 && !extensions.Empty() {
		const subjectAltName = "\x55\x1d\x11" // 2.5.29.17
		var extension, id, value cryptobyte.String
		if !extensions.ReadASN1(&extension, asn1.SEQUENCE) || !extension.ReadASN1(&id, asn1.OBJECT_IDENTIFIER) {
			return false
		}
		if string(id) == subjectAltName {
			return extension.SkipOptionalASN1(asn1.BOOLEAN) && extension.ReadASN1(&value, asn1.OCTET_STRING) && s.otherSubject(value)
		}
	}
	return len(s.subjectPatterns) == 0
}

// otherSubject reads the one email address or URI that Fulcio gives a certificate.
func (s *shortcut) otherSubject(value cryptobyte.String) bool {
	var names, name cryptobyte.String
	var tag asn1.Tag
	if !value.ReadASN1(&names, asn1.SEQUENCE) || !names.ReadAnyASN1(&name, &tag) || !names.Empty() {
		return false
	}
	subject := string(name)
	if tag == asn1.Tag(6).ContextSpecific() {
		uri, err := url.Parse(subject)
		if err != nil {
			return false
		}
		subject = uri.String() // as the certificate's parser spells it
	} else if tag != asn1.Tag(1).ContextSpecific() {
		return false
	}
	return !slices.ContainsFunc(s.subjectPatterns, func(pattern *regexp.Regexp) bool { return pattern.MatchString(subject) })
}
