---
# A controller whose store is full still runs the fleet.
- name: Wait until the daemon is healthy
  ansible.builtin.uri:
    url: http://{{ beaver_host_metrics | regex_replace('^0\.0\.0\.0:', '127.0.0.1:') }}/healthz
    use_proxy: false
    return_content: true
    status_code: [200, 503]
  register: beaver_host_health
  until: beaver_host_health.status == 200 or 'the store is full' in beaver_host_health.content | default('')
  retries: 60
  delay: 1
  when: not ansible_check_mode and beaver_host_metrics not in ['off', false]
