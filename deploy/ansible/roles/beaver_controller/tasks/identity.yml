---
- name: Take the role
  ansible.builtin.set_fact:
    beaver_host_role: controller
    beaver_host_settings: "{{ own | combine(etcd if beaver_controller_etcd_endpoints else {}, beaver_controller_settings) }}"
  vars:
    address: "{{ beaver_controller_addresses[groups.beaver_controllers.index(inventory_hostname)] }}"
    literal: "{{ address is match('^([0-9.]+|\\[.*\\]):') }}"
    own:
      listen: "{{ address if literal else '[::]:%s' % beaver_port }}"
      advertise: "{{ address }}"
    login: "{{ {'user': beaver_controller_etcd_user, 'password_file': 'etcd-password'} if beaver_controller_etcd_user else {} }}"
    trust: "{{ {'tls' if beaver_controller_etcd_tls else 'ca': 'etcd-client.pem'} }}"
    etcd:
      etcd: "{{ {'endpoints': beaver_controller_etcd_endpoints} | combine(trust, login) }}"
